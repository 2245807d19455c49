"""Models, policies, constraints, the MDP's two linear programs and the Gymnasium adapter."""
