"""The bulk operations that estimators are written over, in compiled and batched back ends."""
