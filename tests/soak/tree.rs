//! A kernel developer's own tree, which they have built with make and go on editing.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use cxlpod_images::{Cache, Guest, Recipe};

use crate::KERNEL_BUILD;
use crate::harness::{Process, Sandbox, programs};

/// Without debug information, the tree is smaller and links in seconds.
const BUILD: &str = r#"rm -rf "$TREE"; mkdir -p "$TREE"; cd "$TREE"
    tar --extract --strip-components=1 --no-same-owner --file "$SOURCE"; cp "$CONFIG" .config
    scripts/config --enable DEBUG_INFO_NONE --disable DEBUG_INFO_DWARF_TOOLCHAIN_DEFAULT \
        --disable DEBUG_INFO_DWARF4 --disable DEBUG_INFO_DWARF5
    make -s olddefconfig; make -sj"$(nproc)" vmlinux modules; cp "$EDITED" .as-unpacked"#;

const EDITED: &str = "fs/proc/version.c";

/// Builds the tree once. Delete it to start afresh.
fn built_tree() -> PathBuf {
    let tree = programs::kept("linux");
    if !tree.join(".as-unpacked").exists() {
        let config = Guest::prepare().unwrap().module_tree.join(".config");
        let cache = Cache::locate().unwrap();
        let source = Recipe::current(&cache).unwrap().source(&cache).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-ec", BUILD]).env_remove("MAKEFLAGS");
        shell.env("TREE", &tree).env("EDITED", EDITED);
        shell.env("SOURCE", source).env("CONFIG", config);
        let build = Process::start_within(&mut shell, KERNEL_BUILD).finish();
        build.assert_fails(0, &[]);
    }
    tree
}

/// Leaves the tree as it was unpacked, but for `code`.
fn edit(tree: &Path, code: &str) {
    let unpacked = fs::read_to_string(tree.join(".as-unpacked")).unwrap();
    fs::write(tree.join(EDITED), format!("{unpacked}\n{code}\n")).unwrap();
}

#[test]
fn the_next_run_has_an_edit_or_its_compilers_message() {
    let tree = built_tree();
    let sandbox = Sandbox::new();
    symlink(&tree, sandbox.path("linux")).unwrap();
    let script = "dmesg | grep -o 'edited: .*'; grep ' /dpc ' /proc/mounts | cut -d' ' -f3";
    let run =
        || Process::start(&mut sandbox.script("--nodes 2 --kernel ../linux", script)).finish();

    // No earlier test can have left these words in the kernel.
    let words = format!("edited: {}", sandbox.path("").display());
    edit(
        &tree,
        &format!(
            r#"static int __init say(void) {{ pr_info("{words}\n"); return 0; }}
               late_initcall(say);"#
        ),
    );
    let rebuilt = run();
    rebuilt.assert_fails(0, &["building"]);
    assert_eq!(
        [rebuilt.lines_of(0), rebuilt.lines_of(1)],
        [[&words, "dpc"]; 2]
    );

    let unchanged = run();
    unchanged.assert_clean();
    assert_eq!(unchanged.lines_of(0), [&words, "dpc"]);

    // The kernel from before the edit must not boot in its place, however often we ask.
    edit(&tree, "#error a slip of the pen");
    for broken in [run(), run()] {
        broken.assert_fails(125, &[EDITED, "a slip of the pen"]);
        assert_eq!(broken.text(), "");
    }
}
