//! The RAM of the nodes in a pod.
