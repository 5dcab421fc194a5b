//! A host folder that guests cannot leave.
