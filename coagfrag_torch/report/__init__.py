"""Result files, figures and TensorBoard logs."""
