//! The crate's folders import each other in one direction.

mod imports;

/// From the bottom up.
const LAYERS: &[&str] = &[
    "base", "host", "config", "link", "vm", "job", "network", "debugger", "pod", "carrier",
    "control",
];

#[test]
fn no_layer_imports_a_higher_one() {
    imports::assert_layered(concat!(env!("CARGO_MANIFEST_DIR"), "/src"), LAYERS);
}

#[test]
fn every_way_to_name_another_layer_is_seen() {
    let source = r#"
        use crate::a::{x, y};
        use crate::{b, c::{z}, Exported};
        use super::{sibling, super::d};
        use super::super::*;
        /// Not a [link](crate::no), nor "crate::no".
        pub(crate) fn f() { println!("crate::no {}", crate::e::x); }
        mod tests { use super::super::sibling; use super::super::super::f; }
    "#;
    let found = imports::top_level_names(source, 2);
    assert_eq!(found, ["a", "b", "c", "Exported", "d", "*", "e", "f"]);
}
