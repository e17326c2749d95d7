"""A pandapower net as a circuit: building it, labelling its results, and confirming them."""
