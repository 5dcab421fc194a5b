//! What this machine has, and how to get what it lacks. This builds and downloads nothing.

use std::{env, fs};

use cxlpod_images::{Cache, Error, Guest, Missing, Purpose, Qemu, Recipe};
use cxlpod_memory::HugePages;
use cxlpod_vmm::{Accel, Kvm, Machine};

use super::Finding::{self, Good, Note, Problem};
use super::Report;

/// About what the default pod of four 512 MiB nodes needs.
const DEFAULT_POD_MIB: u64 = 2560;
const SHMEM_HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";

pub(super) fn examine(report: &mut Report, accel: Accel) {
    let (kvm, machine) = (Kvm::probe(), Machine::this());
    let needs_carrier = accel == Accel::Carrier || !matches!(kvm, Kvm::Usable);
    report.add("cxlpod", Good(program()));
    report.add("system", Good(system(&machine)));
    report.add(
        "CPU",
        Good(format!("{}, {} cores", machine.cpu, machine.cores)),
    );
    report.add("KVM", accelerator(&kvm));
    match Cache::locate() {
        Ok(cache) => {
            report.add("QEMU", qemu(&cache, needs_carrier));
            report.add("cache", cache_folder(&cache));
            match guest(&cache) {
                Ok(guest) => (guest.into_iter()).for_each(|(subject, it)| report.add(subject, it)),
                Err(error) => report.add("kernel", Problem(error.to_string())),
            }
        }
        Err(error) => report.add("cache", Problem(error.to_string())),
    }
    report.add("memory", memory());
    report.add("huge pages", huge_pages(needs_carrier));
}

/// The version, and the variables that steer it.
fn program() -> String {
    let path = env::current_exe().unwrap_or_default();
    let mut text = format!("{}, {}", env!("CARGO_PKG_VERSION"), path.display());
    for (name, value) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"CXLPOD_") {
            text += &format!(", {}={}", name.display(), value.display());
        }
    }
    text
}

fn system(machine: &Machine) -> String {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let name = release
        .lines()
        .find_map(|it| it.strip_prefix("PRETTY_NAME="));
    let name = name.unwrap_or("unnamed").trim_matches('"');
    let user = rustix::process::geteuid().as_raw();
    format!("{name}, Linux {}, as user {user}", machine.kernel)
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
            "the first run fetches version {reliable} into the cache"
        )),
        Ok(older) => Note(format!(
            "version {} can hang the carrier; {}",
            older.major_version(),
            Qemu::advice()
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

fn huge_pages(needs_carrier: bool) -> Finding {
    if needs_carrier {
        return Good("the carrier has its own".into());
    }
    let (way, fix) = (HugePages::available(), "echo advise | sudo tee");
    match way {
        HugePages::Transparent => Good(format!("{way}: at the first touch")),
        HugePages::Collapsed => Good(format!("{way}: soon after the first touch")),
        HugePages::Hugetlb => Good(format!("{way}: if enough are reserved for the pod")),
        HugePages::None if !fs::exists(SHMEM_HUGE_PAGES).unwrap_or(false) => Note(format!(
            "{way}, so nodes run slower; reserve some with `sudo sysctl vm.nr_hugepages=N`"
        )),
        HugePages::None => Note(format!(
            "{way}, so nodes run slower; {fix} {SHMEM_HUGE_PAGES}"
        )),
    }
}
