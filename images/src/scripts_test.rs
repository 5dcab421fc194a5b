//! Runs the scripts in an unfriendly environment, with stand-ins for what they drive.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::environment_test::unfriendly;
use crate::{child, distribution, tools};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A folder whose `bin` has the only programs that a script finds.
struct Machine(TempDir);

impl Machine {
    fn with(programs: &str) -> Self {
        let machine = Self(TempDir::new().unwrap());
        fs::create_dir(machine.path("bin")).unwrap();
        for name in programs
            .split(' ')
            .chain(["bash", "env", "grep", "realpath"])
        {
            let link = machine.path("bin").join(name);
            symlink(tools::which(name).unwrap(), link).unwrap();
        }
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A child writes the file, since one that another thread's fork has open cannot be run.
    fn write(&self, name: &str, text: &str) {
        let script = r#"mkdir -p "${0%/*}"; printf '%s\n' "$1" >"$0"; chmod +x "$0""#;
        let mut shell = child::plain("sh");
        shell.args(["-ec", script]).arg(self.path(name)).arg(text);
        assert!(shell.status().unwrap().success());
    }

    fn fake(&self, name: &str, script: &str) {
        self.write(name, &format!("#!/bin/sh -e\n{script}"));
    }

    /// Whether `script` succeeds, and all that it says.
    fn run(&self, script: &Path, arguments: &str) -> (bool, String) {
        let mut command = unfriendly(script);
        command.args(arguments.split(' ')).current_dir(&self.0);
        outcome(command.env("PATH", self.path("bin")))
    }

    /// Runs a copy of `install-tools` that takes this for the system that `os_release` describes.
    fn install_tools(&self, os_release: &str, job: &str) -> (bool, String) {
        self.write("os-release", os_release);
        for file in [
            "scripts/install-tools",
            "images/environment.sh",
            "images/tools.txt",
        ] {
            let text = fs::read_to_string(Path::new(CHECKOUT).join(file)).unwrap();
            let text = text.replace("/etc/os-release", "os-release");
            self.write(file, &text.replace("/usr/share/keyrings", "/absent"));
        }
        self.run(&self.path("scripts/install-tools"), job)
    }
}

fn outcome(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    // Bash itself warns of a locale that is not installed.
    let lines: Vec<_> = said
        .lines()
        .filter(|it| !it.contains("setlocale"))
        .collect();
    (output.status.success(), lines.join("\n"))
}

fn script(name: &str) -> PathBuf {
    Path::new(CHECKOUT).join("scripts").join(name)
}

#[test]
fn install_tools_gives_the_command_where_there_is_no_apt() {
    let machine = Machine::with("make");
    for (system, start) in [
        (
            "ID=fedora",
            "Run: sudo dnf install glibc-static gcc binutils",
        ),
        (
            "ID=manjaro\nID_LIKE=arch",
            "Run: sudo pacman -S glibc gcc binutils",
        ),
        (
            "ID_LIKE=\"opensuse suse\"",
            "Run: sudo zypper install glibc-devel-static gcc",
        ),
    ] {
        let (succeeded, said) = machine.install_tools(system, "build");
        assert!(!succeeded && said.starts_with(start), "{said}");
    }
    let (_, said) = machine.install_tools("ID=fedora", "lint");
    let both =
        "dnf install ShellCheck sparse\nInstall your system's equivalents of Debian's: lua-check";
    assert!(said.ends_with(both), "{said}");

    let (_, said) = Machine::with("gcc ld").install_tools("ID=fedora", "build");
    assert!(said.starts_with("Run: sudo dnf install make"), "{said}");
}

#[test]
fn install_tools_leads_to_a_reliable_qemu() {
    let machine = Machine::with("make");
    machine.fake("bin/sudo", r#""$@""#);
    machine.fake("bin/apt-get", "");
    let installs = |release, package| {
        let system = format!("ID_LIKE=debian\nVERSION_CODENAME={release}");
        let (succeeded, said) = machine.install_tools(&system, "test");
        assert!(succeeded, "{said}");
        said.split_whitespace().any(|word| word == package)
    };
    let (qemu, keys) = ("qemu-system-x86", "debian-archive-keyring");
    assert!(installs("trixie", qemu) && !installs("bookworm", qemu) && !installs("noble", qemu));
    for (version, needs_keys) in [("8.2.2", true), ("10.0.2", false)] {
        machine.fake(
            "bin/qemu-system-x86_64",
            &format!("echo QEMU emulator version {version}"),
        );
        assert_eq!(installs("noble", keys), needs_keys);
    }
}

#[test]
fn clippy_is_the_pinned_one_or_only_warns() {
    let machine = Machine::with("sort");
    let lint = |version: &str| {
        let cargo = format!(r#"[ "$1" = --version ] && echo cargo {version} || echo cargo "$@""#);
        machine.fake("bin/cargo", &cargo);
        let (succeeded, said) = machine.run(&script("check-rust"), "clippy -- -Dwarnings");
        (succeeded, said.lines().next().unwrap().to_owned())
    };
    let rustup = |installed: &str, download: &str| {
        let cases =
            format!(r#"*list) echo "{installed}";; *install*) {download};; run*) echo "$@";;"#);
        machine.fake("bin/rustup", &format!(r#"case "$*" in {cases} esac"#));
    };
    let ran = |command: &str| (true, command.to_owned());
    let strict = "cargo clippy -- -Dwarnings";
    let lenient = ran(&format!("{strict} --cap-lints warn"));

    assert!(!lint("1.94.1").0);
    assert_eq!(lint("1.95.0"), ran(strict));
    assert_eq!(lint("1.100.0"), lenient);
    rustup("stable (default)", "false");
    assert_eq!(lint("1.95.1"), ran(strict));
    assert_eq!(lint("1.96.0"), lenient);
    rustup("stable (default)", "true");
    assert_eq!(lint("1.96.0"), ran(&format!("run 1.95 {strict}")));
    rustup("stable (default)\n1.95.0-x86", "false");
    assert_eq!(lint("1.96.0"), ran(&format!("run 1.95.0-x86 {strict}")));
}

#[test]
fn lint_module_builds_with_none_of_the_users_settings() {
    let machine = Machine::with("make");
    machine.write("module/a.c", "");
    machine.fake("tree/scripts/checkpatch.pl", "");
    let planted = "$(if $(findstring planted,$(M)),dereference of noderef expression)";
    let recipe = format!("printf %s '{planted}$(ARCH)$(HOSTCFLAGS)$(word 2,$(M))'");
    machine.write("tree/Makefile", &format!("modules:\n\t{recipe}"));
    let mut lint = unfriendly(script("lint-module"));
    lint.args(["tree", "module"].map(|name| machine.path(name)));
    fs::create_dir(machine.path("my tmp")).unwrap();
    let said = "checkpatch\nsparse, on a planted mistake\nW=1 and sparse";
    assert_eq!(
        outcome(lint.env("TMPDIR", machine.path("my tmp"))),
        (true, said.into())
    );
}

#[test]
fn make_deb_gives_the_same_package_whatever_the_users_settings() {
    // Only Debian's family can make a package.
    if !distribution::advice(&["make"]).starts_with("run: sudo apt-get") {
        return;
    }
    let machine = Machine::with("make");
    let cxlpod = r#"[ "$1" = package ] || exec echo cxlpod 1.2.3
        mkdir -p "$2/bin" "$2/share/man/man1" "$2/lib/cxlpod/key/tree"
        cp /bin/true "$2/bin/cxlpod"
        echo page >"$2/share/man/man1/cxlpod.1"
        echo '# Linux/x86 6.12.1 Kernel Configuration' >"$2/lib/cxlpod/key/tree/.config"
        echo /bin/true"#;
    machine.fake("cxlpod", cxlpod);
    machine.fake("bin/cargo", "echo 'tar v0.4: MIT'");
    let path = format!("{}:/usr/bin:/bin", machine.path("bin").display());
    let make = |mut command: Command| {
        command.arg(machine.path("cxlpod")).arg(machine.path("out"));
        command.env_remove("DEBFULLNAME").env_remove("DEBEMAIL");
        let (succeeded, package) =
            outcome(command.env("PATH", &path).env("SOURCE_DATE_EPOCH", "1"));
        assert!(
            succeeded && package.ends_with("1.2.3_amd64.deb"),
            "{package}"
        );
        fs::read(package).unwrap()
    };
    let plain = make(child::plain(script("make-deb")));
    assert!(make(unfriendly(script("make-deb"))) == plain);
}
