"""What runs at a fixed budget are measured against: a problem's optimum and its statistical floor.

It is all found with SciPy, so that no method of sqpkit sets its own mark.
"""
