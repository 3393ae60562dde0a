"""The fitted value network, from which both a policy and a martingale are made."""
