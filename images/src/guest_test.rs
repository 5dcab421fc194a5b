//! Builds guests from a tarball whose Makefile imitates the kernel's.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fs, thread};

use tempfile::TempDir;

use crate::guest::VERSIONS_KEPT;
use crate::inputs::{EMBEDDED, Inputs};
use crate::job::Job;
use crate::{Cache, Error, Guest, Recipe, child, package};

const MAKEFILE: &str = include_str!("fake-kernel.mk");

const INPUTS: Inputs = Inputs {
    fragments: &[
        ("10-first.config", b"CONFIG_SMP=y\nCONFIG_NR_CPUS=2\n"),
        ("20-second.config", b"CONFIG_NR_CPUS=64\n"),
    ],
    module: &[("dpc.c", b"first module")],
    module_hash: "m1",
    agent: b"first agent",
    agent_hash: "a1",
};

/// A cache and a source tarball.
struct Site {
    folder: TempDir,
    cache: Cache,
    tarball: PathBuf,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let site = Self {
            cache: Cache::at(&folder.path().join("cache")).unwrap(),
            tarball: folder.path().join("my: $(source).tar"),
            folder,
        };
        site.pack(MAKEFILE);
        site
    }

    fn write(&self, name: &str, contents: &str) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    fn pack(&self, makefile: &str) {
        let journal = self.write("journal", "");
        let makefile = format!("JOURNAL = {}\n{makefile}", journal.display());
        self.write("linux/Makefile", &makefile);
        let mut tar = child::plain("tar");
        tar.current_dir(&self.folder).arg("-cf").arg(&self.tarball);
        assert!(tar.arg("linux").status().unwrap().success());
    }

    fn recipe(&self, fragment: &str) -> Recipe {
        let fragments = [self.write("my.config", fragment)];
        let recipe = Recipe::default().with(&self.cache, Some(&self.tarball), &fragments);
        recipe.unwrap()
    }

    fn build(&self, fragment: &str, inputs: Inputs) -> Result<Guest, Error> {
        Guest::build_from(&self.cache, &self.recipe(fragment), &inputs)
    }

    /// What make has built since the last call.
    fn built(&self) -> String {
        let journal = fs::read_to_string(self.folder.path().join("journal")).unwrap();
        self.write("journal", "");
        journal.trim().replace('\n', " ")
    }
}

/// The mode, device number and contents of each file in an archive.
fn unpack(archive: &Path) -> BTreeMap<String, (u32, (u32, u32), String)> {
    let mut files = BTreeMap::new();
    let mut rest = fs::File::open(archive).unwrap();
    loop {
        let mut reader = cpio::NewcReader::new(rest).unwrap();
        let entry = reader.entry().clone();
        if entry.is_trailer() {
            return files;
        }
        let mut contents = Vec::new();
        reader.read_to_end(&mut contents).unwrap();
        let contents = String::from_utf8_lossy(&contents).into_owned();
        let device = (entry.rdev_major(), entry.rdev_minor());
        files.insert(entry.name().to_owned(), (entry.mode(), device, contents));
        rest = reader.finish().unwrap();
    }
}

#[test]
fn a_guest_has_its_options_its_agent_and_a_stripped_module() {
    let site = Site::new();
    let guest = site.build("CONFIG_TINY=n", INPUTS).unwrap();

    let config = "CONFIG_NR_CPUS=64\nCONFIG_SMP=y\n# CONFIG_TINY is not set";
    assert_eq!(fs::read_to_string(&guest.bzimage).unwrap().trim(), config);
    assert!(fs::read(&guest.vmlinux).unwrap().starts_with(b"\x7fELF"));
    assert!(!guest.module_tree.join("bulky.o").exists());
    assert!(!site.cache.join("jobs/kernel").exists());

    let files = unpack(&guest.initramfs);
    assert_eq!(files["init"], (0o100_755, (0, 0), "first agent".into()));
    assert_eq!(files["dev/console"], (0o020_600, (5, 1), String::new()));
    assert!(files["kmem.ko"].2.contains("kmem driver"));
    let (_, _, module) = &files["dpc.ko"];
    assert!(module.contains("first module") && !module.contains(".debug_info"));
}

#[test]
fn a_change_rebuilds_only_what_depends_on_it() {
    let site = Site::new();
    let mut inputs = INPUTS;
    site.build("", inputs).unwrap();
    assert_eq!(site.built(), "kernel module");

    site.build(
        "# A comment, and an option as it was.\nCONFIG_SMP=y",
        inputs,
    )
    .unwrap();
    assert_eq!(site.built(), "");

    (inputs.agent, inputs.agent_hash) = (b"second agent", "a2");
    let guest = site.build("", inputs).unwrap();
    assert_eq!(site.built(), "");
    assert_eq!(unpack(&guest.initramfs)["init"].2, "second agent");

    inputs.module = &[("dpc.c", b"second module")];
    inputs.module_hash = "m2";
    let guest = site.build("", inputs).unwrap();
    assert_eq!(site.built(), "module");
    assert!(
        unpack(&guest.initramfs)["dpc.ko"]
            .2
            .contains("second module")
    );

    site.build("CONFIG_LOCKDEP=y", inputs).unwrap();
    assert_eq!(site.built(), "kernel module");

    site.pack(&format!("{MAKEFILE}# Another release.\n"));
    site.build("", inputs).unwrap();
    assert_eq!(site.built(), "kernel module");
}

#[test]
fn a_copy_of_a_tarball_gives_the_same_kernel() {
    let mut site = Site::new();
    let first = site.build("", INPUTS).unwrap();
    let copy = site.folder.path().join("copy.tar");
    fs::copy(&site.tarball, &copy).unwrap();
    site.tarball = copy;
    assert_eq!(site.build("", INPUTS).unwrap().vmlinux, first.vmlinux);
}

#[test]
fn concurrent_runs_build_once() {
    let site = Site::new();
    let recipe = site.recipe("");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| Guest::build_from(&site.cache, &recipe, &INPUTS).unwrap());
        }
    });
    assert_eq!(site.built(), "kernel module");
}

#[test]
fn what_an_interrupted_build_left_is_not_used() {
    let site = Site::new();
    site.write("cache/jobs/kernel/linux/include/half-written.h", "");
    let guest = site.build("", INPUTS).unwrap();
    assert!(!guest.module_tree.join("include/half-written.h").exists());
}

#[test]
fn a_failed_build_shows_the_end_of_its_log_and_caches_nothing() {
    let site = Site::new();
    let Err(Error::Step { log, tail, .. }) = site.build("CONFIG_BROKEN=y", INPUTS) else {
        panic!("the build should fail");
    };
    assert!(
        tail.contains("100\nerror: broken") && !tail.contains("\n50\n"),
        "{tail}"
    );
    assert!(fs::read_to_string(log).unwrap().contains("\n50\n"));
    assert_eq!(site.cache.kernels(), 0);
}

#[test]
fn an_option_that_does_not_take_stops_the_build() {
    let site = Site::new();
    let message = site
        .build("CONFIG_UNKNOWN=y", INPUTS)
        .unwrap_err()
        .to_string();
    assert!(message.contains("CONFIG_UNKNOWN is n, not y"), "{message}");
    assert_eq!(site.built(), "");
}

#[test]
fn another_version_of_linux_is_refused() {
    let site = Site::new();
    site.pack(&MAKEFILE.replace("PATCHLEVEL = 12", "PATCHLEVEL = 1"));
    let message = site.build("", INPUTS).unwrap_err().to_string();
    assert!(message.contains("holds Linux 6.1;"), "{message}");
}

#[test]
fn a_newer_linux_may_lack_our_options_but_not_the_users() {
    let site = Site::new();
    site.write("linux/arch/Kconfig.cpu", "menuconfig NR_CPUS\n");
    site.pack(&MAKEFILE.replace("VERSION = 6", "VERSION = 7"));
    let guest = site.build("", INPUTS).unwrap();
    let config = fs::read_to_string(&guest.bzimage).unwrap();
    assert!(
        config.contains("CONFIG_NR_CPUS=64") && !config.contains("CONFIG_SMP=y"),
        "{config}"
    );
    assert!(matches!(
        site.build("CONFIG_UNKNOWN=y", INPUTS),
        Err(Error::Options(_))
    ));
}

#[test]
fn a_cache_that_builds_cannot_use_is_refused() {
    let mut site = Site::new();
    site.cache = Cache::at(&site.folder.path().join("my:cache")).unwrap();
    let outcome = site.build("", INPUTS);
    assert!(matches!(
        outcome,
        Err(Error::CachePath { character: ':', .. })
    ));

    site.cache = Cache::at(&site.write("a-file", "")).unwrap();
    let outcome = site.build("", INPUTS);
    assert!(matches!(outcome, Err(Error::CacheUnwritable { .. })));
}

#[test]
fn a_cache_with_a_space_and_a_comma_has_its_builds_done_elsewhere() {
    let mut site = Site::new();
    site.cache = Cache::at(&site.folder.path().join("Doe, $(Jo)/cache")).unwrap();
    let scratch = Job::start(&site.cache, "kernel").unwrap().path("");
    let interrupted = scratch.join("linux/include/half-written.h");
    fs::create_dir_all(&interrupted).unwrap();

    let guest = site.build("", INPUTS).unwrap();
    site.recipe("").select(&site.cache).unwrap();
    assert_eq!(site.built(), "kernel module");
    assert!(guest.vmlinux.starts_with(site.cache.path()));
    assert!(
        unpack(&guest.initramfs)["dpc.ko"]
            .2
            .contains("first module")
    );
    assert!(!guest.module_tree.join("include/half-written.h").exists());
    assert!(!scratch.exists() && !site.cache.join("jobs/kernel").exists());
}

#[test]
fn a_packaged_guest_serves_only_what_it_was_built_from() {
    let site = Site::new();
    let prefix = site.folder.path().join("my, prefix");
    let source = package::fill(&prefix, &site.cache, &site.recipe(""), &INPUTS).unwrap();
    assert_eq!(source, site.tarball);
    fs::remove_dir_all(site.cache.path()).unwrap();

    let find = |recipe: &Recipe, inputs| package::find(&prefix, recipe, &inputs);
    let default = Recipe::default();
    let guest = find(&default, INPUTS).unwrap();
    assert_eq!(unpack(&guest.initramfs)["init"].2, "first agent");
    assert!(guest.vmlinux.exists() && guest.bzimage.exists());
    assert!(guest.module_tree.join("Makefile").exists());

    let fragment = [site.write("other.config", "CONFIG_LOCKDEP=y")];
    let other_options = default.clone().with(&site.cache, None, &fragment).unwrap();
    assert!(find(&other_options, INPUTS).is_none());
    assert!(find(&site.recipe(""), INPUTS).is_none());
    assert!(
        find(
            &default,
            Inputs {
                agent_hash: "a2",
                ..INPUTS
            }
        )
        .is_none()
    );
}

#[test]
fn the_key_follows_the_options_and_the_source() {
    let site = Site::new();
    let key = |fragment| Guest::key(&site.cache, &site.recipe(fragment)).unwrap();
    let first = key("");
    assert_eq!(key("# Only a comment."), first);
    assert_ne!(key("CONFIG_MINE=y"), first);
    site.pack(&format!(
        "{MAKEFILE}{}",
        "# Another release.\n".repeat(1000)
    ));
    assert_ne!(key(""), first);
    assert_eq!(site.built(), "");
}

#[test]
fn a_selected_kernel_outlives_its_tarball() {
    let site = Site::new();
    let built = site.build("CONFIG_LOCKDEP=y", INPUTS).unwrap();
    site.recipe("CONFIG_LOCKDEP=y").select(&site.cache).unwrap();
    let selected = || Guest::build_from(&site.cache, &Recipe::selected(&site.cache)?, &INPUTS);

    fs::remove_file(&site.tarball).unwrap();
    assert_eq!(selected().unwrap().vmlinux, built.vmlinux);

    // Another source must not be built under the first one's hash.
    fs::remove_dir_all(built.vmlinux.parent().unwrap()).unwrap();
    site.pack(&format!("{MAKEFILE}# Another release.\n"));
    assert!(matches!(selected(), Err(Error::Source { .. })));
}

#[test]
fn old_initramfs_files_are_pruned() {
    let site = Site::new();
    let build = |version: usize| {
        let agent_hash = version.to_string().leak();
        site.build(
            "",
            Inputs {
                agent_hash,
                ..INPUTS
            },
        )
        .unwrap()
    };
    let newest = (0..VERSIONS_KEPT + 2)
        .map(build)
        .collect::<Vec<_>>()
        .pop()
        .unwrap();
    assert!(newest.initramfs.exists());
    let kept = fs::read_dir(newest.initramfs.parent().unwrap()).unwrap();
    assert_eq!(kept.count(), VERSIONS_KEPT);
}

#[test]
fn the_embedded_agent_needs_no_dynamic_loader() {
    const PT_INTERP: usize = 3;
    let elf = EMBEDDED.agent;
    let field = |at: usize| usize::from(u16::from_le_bytes([elf[at], elf[at + 1]]));
    let (table, entry_size, entries) = (field(0x20), field(0x36), field(0x38));
    assert!(elf.starts_with(b"\x7fELF") && entries > 0);
    assert!((0..entries).all(|entry| field(table + entry * entry_size) != PT_INTERP));
}
