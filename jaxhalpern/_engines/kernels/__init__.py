"""The active-set method for one small anchor, in a form that suits `as_kernel`."""
