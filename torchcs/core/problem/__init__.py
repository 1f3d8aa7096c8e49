"""What a user knows about a problem, and the steps that restate it in the plain form that layers solve."""
