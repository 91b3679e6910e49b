"""A signal as jumps plus slopes: eq. (35) of Didas, Setzer and Steidl."""
