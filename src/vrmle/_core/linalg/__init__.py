"""Vector types, blocks of genes, and the sparse Cholesky factorisation of several matrices with one pattern."""
