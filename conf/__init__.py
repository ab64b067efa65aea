"""The Hydra configs. They are installed as coagfrag_torch.conf."""
