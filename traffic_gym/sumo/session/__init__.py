"""What every scenario needs: the running simulation, and its XML."""
