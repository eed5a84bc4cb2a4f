"""Several named phases, fitted to milestones or to counts of stages."""
