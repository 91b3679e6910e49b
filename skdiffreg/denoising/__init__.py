"""Denoising by higher-order total variation with gradient fitting (Didas, Setzer, Steidl)."""
