"""Denoising signals: section 2 of Didas, Setzer and Steidl."""
