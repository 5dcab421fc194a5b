//! `cxlpod doctor`: what this machine has, and how to get what it lacks.
//!
//! It builds and downloads nothing.

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use cxlpod_images::{Cache, Error, Guest, Missing, Purpose, Qemu, Recipe};
use cxlpod_vmm::Kvm;

/// About what the default pod of four 512 MiB nodes needs.
const DEFAULT_POD_MIB: u64 = 2560;
const SHMEM_HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";

enum Finding {
    Good(String),
    /// Pods run, but slower, smaller or after a wait.
    Note(String),
    /// No pod runs until this is fixed.
    Problem(String),
}

use Finding::{Good, Note, Problem};

/// Prints one line for each check, and fails if no pod could run.
pub fn run() -> ExitCode {
    let kvm = Kvm::probe();
    let needs_carrier = !matches!(kvm, Kvm::Usable);
    let mut findings = vec![("KVM", accelerator(&kvm))];
    match Cache::locate() {
        Ok(cache) => {
            findings.push(("QEMU", qemu(&cache, needs_carrier)));
            findings.push(("cache", cache_folder(&cache)));
            match guest(&cache) {
                Ok(guest) => findings.extend(guest),
                Err(error) => findings.push(("kernel", Problem(error.to_string()))),
            }
        }
        Err(error) => findings.push(("cache", Problem(error.to_string()))),
    }
    findings.push(("memory", memory()));
    findings.push(("huge pages", huge_pages(needs_carrier)));

    let mut status = ExitCode::SUCCESS;
    for (subject, finding) in findings {
        let (mark, text) = match finding {
            Good(text) => ("ok", text),
            Note(text) => ("note", text),
            Problem(text) => {
                status = ExitCode::FAILURE;
                ("FAIL", text)
            }
        };
        // A reader that has left, as `head` does, changes no verdict.
        let _ = writeln!(io::stdout(), "{mark:<5} {subject:<14} {text}");
    }
    status
}

fn accelerator(kvm: &Kvm) -> Finding {
    match kvm {
        Kvm::Usable => Good(kvm.to_string()),
        _ => Note(format!("{kvm}; pods run in the carrier, which is slower")),
    }
}

fn qemu(cache: &Cache, needed: bool) -> Finding {
    let reliable = Qemu::RELIABLE_VERSION;
    match Qemu::find(cache) {
        Ok(qemu) if qemu.major_version() >= reliable => {
            let (version, path) = (qemu.major_version(), qemu.path().display());
            Good(format!("version {version}, {path}"))
        }
        _ if !needed => Good("not needed with hardware KVM".into()),
        _ if Qemu::can_fetch() => Note(format!(
            "the first run fetches version {reliable} from bookworm-backports into the cache"
        )),
        Ok(older) => Note(format!(
            "version {} can hang the carrier; install version {reliable} or later",
            older.major_version()
        )),
        Err(error) => Problem(error.to_string()),
    }
}

fn cache_folder(cache: &Cache) -> Finding {
    match cache.check() {
        Ok(()) => Good(format!(
            "{}, kernels: {}",
            cache.path().display(),
            cache.kernels()
        )),
        // What is already in it can still be used.
        Err(error) if cache.kernels() > 0 => Note(error.to_string()),
        Err(error) => Problem(error.to_string()),
    }
}

/// The selected kernel, and whether what remains to be built can be.
fn guest(cache: &Cache) -> Result<[(&'static str, Finding); 3], Error> {
    let recipe = Recipe::current(cache)?;
    if let Some(guest) = Guest::installed(&recipe) {
        let source = "see share/doc/cxlpod/copyright in the package";
        return Ok([
            ("kernel", Good(guest.vmlinux.display().to_string())),
            ("kernel source", Good(source.into())),
            (
                "build tools",
                Good("not needed with the package's kernel".into()),
            ),
        ]);
    }
    let extras = match recipe.extra_options() {
        0 => String::new(),
        count => format!(" (options of yours: {count}; `cxlpod kernel build` drops them)"),
    };
    let unbuilt = || Note(format!("the first run builds it, in minutes{extras}"));
    let (kernel, needs): (_, &[Purpose]) = match Guest::locate(cache, &recipe)? {
        Some(guest) if guest.initramfs.exists() => {
            (Good(format!("{}{extras}", guest.vmlinux.display())), &[])
        }
        Some(guest) if guest.vmlinux.exists() => {
            let text = format!("built; the next run adds the module, in seconds{extras}");
            (Note(text), &[Purpose::Module])
        }
        Some(_) => (unbuilt(), &[Purpose::Kernel]),
        None => (unbuilt(), &[Purpose::Kernel, Purpose::Download]),
    };

    let source = match recipe.source(cache) {
        Some(path) if path.exists() => Good(path.display().to_string()),
        Some(path) => {
            let text = format!(
                "{} is gone; `cxlpod kernel build` selects another",
                path.display()
            );
            if needs.contains(&Purpose::Kernel) {
                Problem(text)
            } else {
                Note(text)
            }
        }
        None => Note(
            "the first run downloads it from kernel.org; or install Debian's linux-source-6.12, \
             or run `cxlpod kernel build --source TARBALL`"
                .into(),
        ),
    };
    let tools = match (Missing::find(needs), Missing::find(&[Purpose::Kernel])) {
        (Some(now), _) => Problem(now.to_string()),
        (None, Some(later)) => Note(later.to_string()),
        (None, None) => Good("all present".into()),
    };
    Ok([
        ("kernel", kernel),
        ("kernel source", source),
        ("build tools", tools),
    ])
}

fn memory() -> Finding {
    let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    match available_mib(&meminfo) {
        Some(mib) if mib >= DEFAULT_POD_MIB => Good(format!("{mib} MiB available")),
        Some(mib) => Note(format!(
            "{mib} MiB available, and the default pod can use {DEFAULT_POD_MIB}; \
             lower --nodes or --memory"
        )),
        None => Note("unknown; mount /proc".into()),
    }
}

fn available_mib(meminfo: &str) -> Option<u64> {
    let (_, rest) = meminfo.split_once("MemAvailable:")?;
    let kib: u64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024)
}

/// A node's RAM is a memfd, so the setting for shared memory decides.
fn huge_pages(needs_carrier: bool) -> Finding {
    let Ok(choices) = fs::read_to_string(SHMEM_HUGE_PAGES) else {
        return Note("this kernel has no transparent huge pages, so nodes run slower".into());
    };
    match choices.split(['[', ']']).nth(1).unwrap_or("unknown") {
        setting @ ("always" | "within_size" | "advise" | "force") => {
            Good(format!("on for shared memory ({setting})"))
        }
        _ if needs_carrier => Good("the carrier has its own".into()),
        setting => Note(format!(
            "off for shared memory ({setting}), so nodes run slower; \
             echo advise | sudo tee {SHMEM_HUGE_PAGES}"
        )),
    }
}
