"""One schedule on several processes: subtrees on the workers, and the trunk in this one.

Every part runs the whole AC loop on its own nodes and devices: power flow, linearisation and
`sweep`. Data go out before the loop and results come back after it. In between, only the quantities
at the attachments and some totals travel.
"""
