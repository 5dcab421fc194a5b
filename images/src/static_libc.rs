//! Whether the agent can be linked. Fedora and openSUSE package the static C library apart.
//!
//! `build.rs` includes this file.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

use crate::distribution;

/// Fails if `cc` links a program in `folder`, but not a static one. Cargo explains other failures.
pub(crate) fn check(cc: impl Fn() -> Command, folder: &Path) -> io::Result<()> {
    fs::write(folder.join("probe.c"), "int main(void) { return 0; }\n")?;
    let links = |flags: &[&str]| {
        let mut cc = cc();
        cc.current_dir(folder)
            .args(flags)
            .args(["-o", "probe", "probe.c"]);
        cc.output().is_ok_and(|output| output.status.success())
    };
    if links(&["-static"]) || !links(&[]) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "the guests' agent needs libc.a, the static C library; {}",
        distribution::advice(&["libc.a"])
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::child;

    #[test]
    fn a_missing_library_is_named_with_its_package() {
        let folder = tempfile::tempdir().unwrap();
        let with_compiler = |script: &str| {
            let cc = || {
                let mut shell = child::compiling("sh");
                shell.args(["-c", script, "cc"]);
                shell
            };
            check(cc, folder.path())
        };
        with_compiler(r#"gcc "$@""#).unwrap();
        with_compiler("false").unwrap();
        let message = with_compiler(r#"test "$1" != -static"#)
            .unwrap_err()
            .to_string();
        assert!(
            message.contains("libc.a") && message.contains("sudo"),
            "{message}"
        );
    }
}
