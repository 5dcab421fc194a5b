//! The crate's modules import each other in one direction.

#[path = "../../vmm/tests/layers/imports.rs"]
mod imports;

/// From the bottom up.
const LAYERS: &[&str] = &[
    "error",
    "units",
    "faults",
    "tools",
    "workloads",
    "data",
    "peer",
    "nfs",
    "system",
    "rig",
    "disk",
    "trial",
    "results",
    "stage",
    "suites",
    "object_cache",
    "coherence",
    "report",
    "plan",
    "demo",
    "sim",
];

#[test]
fn no_layer_imports_a_higher_one() {
    imports::assert_layered(concat!(env!("CARGO_MANIFEST_DIR"), "/src"), LAYERS);
}
