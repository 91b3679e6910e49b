"""Denoising images: section 3 of Didas, Setzer and Steidl."""
