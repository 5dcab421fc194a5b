//! What is installed beside the binary. The man pages and completions come from the parser, so they
//! have every option.

use std::io::{self, Write};
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use cxlpod_vmm::stdio::Blocking;

use crate::Command;

/// Where Debian's shells look.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "share/bash-completion/completions/cxlpod"),
    (Shell::Fish, "share/fish/vendor_completions.d/cxlpod.fish"),
    (Shell::Zsh, "share/zsh/vendor-completions/_cxlpod"),
];

pub fn print_completions(shell: Shell) -> Result<()> {
    Ok(Blocking::stdout().write_all(&completions(shell))?)
}

/// Installs everything under `prefix`, and prints where the kernel's source is.
pub fn fill(prefix: &Path) -> Result<()> {
    let source = cxlpod_images::package_guest(prefix)?;
    let own = || {
        fs::create_dir_all(prefix.join("bin"))?;
        fs::copy(env::current_exe()?, prefix.join("bin/cxlpod"))?;
        document(prefix)
    };
    own().with_context(|| format!("cannot write to {}", prefix.display()))?;
    Ok(writeln!(Blocking::stdout(), "{}", source.display())?)
}

fn document(prefix: &Path) -> io::Result<()> {
    for (shell, file) in COMPLETIONS {
        let file = prefix.join(file);
        fs::create_dir_all(file.parent().expect("it is in a folder"))?;
        fs::write(file, completions(shell))?;
    }
    let pages = prefix.join("share/man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(Command::command(), pages)
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "cxlpod", &mut script);
    script
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_man_pages_and_completions_have_the_options() {
        let prefix = tempfile::tempdir().unwrap();
        document(prefix.path()).unwrap();
        let read = |file| fs::read_to_string(prefix.path().join(file)).unwrap();
        assert!(read("share/man/man1/cxlpod.1").contains(r"cxlpod\-top(1)"));
        assert!(read("share/man/man1/cxlpod-run.1").contains(r"\-\-expander"));
        for (_, file) in COMPLETIONS {
            assert!(read(file).contains("expander"), "{file}");
        }
    }
}
