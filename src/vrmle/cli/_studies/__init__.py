"""The paper's studies, as the commands rerun them. docs/paper.md has the results."""
