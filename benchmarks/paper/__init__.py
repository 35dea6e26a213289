"""The paper's experiments, on the product's kernel. docs/paper.md discusses them."""
