"""The wait for a new specification, beside the compiler's floor and beside plm and lavaan."""
