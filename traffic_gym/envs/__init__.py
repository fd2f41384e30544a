"""The Gymnasium, vector and PettingZoo shells, written once for every task."""
