"""The expressions inside a formula, such as `log(age)`: their syntax, meaning and values."""
