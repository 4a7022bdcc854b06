"""The numerics. Arrays only: nothing here imports anndata, or anything from the floors above."""
