use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::thread;

use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use tempfile::TempDir;

use super::surroundings::toolchain;
use crate::{BuildDpc, Cache, Error, Kernel, child};

const ELF: &[u8] = b"\x7fELF\x02\x01\0\0\0\0\0\0\0\0\0\0\x02\0\x3e\0\
                     Linux version %s\0Linux version 6.1.0+x (who@where)\0";

/// An unpacked package whose bzImage was compressed by `program`, with modules but no headers.
fn package(program: &str) -> TempDir {
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("plain"), ELF).unwrap();
    let script = format!(
        r"{program} < plain > packed
        mkdir -p boot lib/modules/6.1.0+x/kernel
        cd lib/modules/6.1.0+x
        printf 'kernel/%s.ko\n' virtiofs fuse-x kmem sound > modules.order
        printf '\0depends=fuse-x,built_in\0' | xz > kernel/virtiofs.ko.xz
        printf '\0depends=\0' | tee kernel/kmem.ko kernel/sound.ko | zstd > kernel/fuse-x.ko.zst"
    );
    let mut shell = child::plain("sh");
    assert!(
        shell
            .current_dir(&root)
            .args(["-ec", &script])
            .status()
            .unwrap()
            .success()
    );

    let mut payload = fs::read(root.path().join("packed")).unwrap();
    if program != "gzip" {
        payload.extend((ELF.len() as u32).to_le_bytes());
    }
    let mut image = vec![0; 1024 + 7];
    (image[0x1f1], image[0x248], image[0x24c]) = (1, 7, payload.len() as u8);
    image[0x202..0x206].copy_from_slice(b"HdrS");
    fs::write(
        root.path().join("boot/vmlinuz-x"),
        [image, payload].concat(),
    )
    .unwrap();
    root
}

fn prepare(root: &TempDir, name: &str) -> Result<Kernel, Error> {
    let cache = Cache::at(&root.path().join("cache")).unwrap();
    Kernel::prepare(&cache, &root.path().join(name), BuildDpc::Once)
}

fn names(initramfs: &Path) -> Vec<String> {
    let (mut archive, mut names) = (fs::File::open(initramfs).unwrap(), Vec::new());
    loop {
        let mut reader = cpio::NewcReader::new(archive).unwrap();
        if reader.entry().is_trailer() {
            return names;
        }
        names.push(reader.entry().name().to_owned());
        reader.read_to_end(&mut Vec::new()).unwrap();
        archive = reader.finish().unwrap();
    }
}

#[test]
fn a_packages_kernel_is_unpacked_and_gets_its_modules_in_order() {
    // Kbuild runs zstd with a window of 2^27 bytes.
    for program in ["gzip", "zstd", "zstd --long=27", "xz", "bzip2", "lz4 -l"] {
        let root = package(program);
        let kernel = prepare(&root, "boot/vmlinuz-x").unwrap();
        assert_eq!(fs::read(&kernel.vmlinux).unwrap(), ELF);
        let packed = [
            "modules",
            "modules/000-fuse_x.ko",
            "modules/001-virtiofs.ko",
            "kmem.ko",
        ];
        assert_eq!(names(&kernel.initramfs)[3..], packed);
        assert!(
            kernel
                .dpc_problem
                .unwrap()
                .contains("headers of Linux 6.1.0+x")
        );
        assert_eq!(prepare(&root, "").unwrap().initramfs, kernel.initramfs);

        fs::write(
            root.path().join("lib/modules/6.1.0+x/kernel/kmem.ko"),
            "rebuilt",
        )
        .unwrap();
        assert_ne!(prepare(&root, "").unwrap().initramfs, kernel.initramfs);
    }
}

#[test]
fn what_cannot_boot_is_refused_with_its_cause() {
    let root = package("gzip");
    let image = fs::read(root.path().join("boot/vmlinuz-x")).unwrap();
    fs::write(root.path().join("cut"), &image[..image.len() - 1]).unwrap();
    fs::write(root.path().join("boot/config-6.1.0+x"), "CONFIG_ACPI=y\n").unwrap();
    for (name, cause) in [
        ("cut", "truncated"),
        ("packed", "neither a vmlinux nor a bzImage"),
        ("lib", "has no vmlinux"),
        (
            "boot/vmlinuz-x",
            "needs CONFIG_BLK_DEV_INITRD, CONFIG_CGROUPS",
        ),
    ] {
        let message = prepare(&root, name).unwrap_err().to_string();
        assert!(
            message.contains(name) && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
fn a_kernel_that_only_root_can_read_is_refused_with_a_way_out() {
    let root = package("gzip");
    let boot = root.path().canonicalize().unwrap().join("boot");
    let file = boot.join("vmlinuz-x");
    let set_mode = |path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    // Root obeys modes too, in a thread without capabilities.
    let refusal = |name| {
        let without_rights = || {
            let mut sets = capabilities(None).unwrap();
            sets.effective = CapabilitySet::empty();
            set_capabilities(None, sets).unwrap();
            prepare(&root, name).unwrap_err().to_string()
        };
        thread::scope(|scope| scope.spawn(without_rights).join().unwrap())
    };

    set_mode(&file, 0);
    for name in ["boot/vmlinuz-x", "boot", ""] {
        let message = refusal(name);
        let way_out = format!("sudo cat {file:?} >vmlinuz");
        assert!(message.contains(&way_out), "{message}");
    }
    set_mode(&boot, 0);
    let messages = ["boot/vmlinuz-x", "boot", ""].map(refusal);
    set_mode(&boot, 0o700);
    for message in messages {
        assert!(message.contains("you may not read"), "{message}");
    }
}

#[test]
fn the_module_is_built_against_the_headers_of_a_package() {
    let root = package("gzip");
    let headers = root.path().join("usr/src/linux-headers-6.1.0+x");
    fs::create_dir_all(headers.join("include/generated")).unwrap();
    fs::write(
        headers.join("include/generated/utsrelease.h"),
        "\"6.1.0+x\"",
    )
    .unwrap();
    let makefile = "modules:\n\techo | gcc $(KCFLAGS) -c -xc - -o $(M)/dpc.ko\n";
    fs::write(headers.join("Makefile"), makefile).unwrap();
    let kernel = prepare(&root, "").unwrap();
    assert_eq!(kernel.dpc_problem, None);
    assert!(names(&kernel.initramfs).contains(&"dpc.ko".to_owned()));

    // As Debian lays out Linux 7.3.
    let path = |name| root.path().join(name);
    fs::rename(path("boot/vmlinuz-x"), path("lib/modules/6.1.0+x/vmlinuz")).unwrap();
    fs::rename(path("lib"), path("usr/lib")).unwrap();
    let real = "include $(KBUILD_OUTPUT)/rules\n";
    fs::write(path("usr/src/Makefile"), real).unwrap();
    fs::write(headers.join("rules"), makefile).unwrap();
    let leading = "KBUILD_OUTPUT=/usr/src/linux-headers-6.1.0+x\ninclude /usr/src/Makefile\n";
    fs::write(headers.join("Makefile"), leading).unwrap();
    fs::remove_dir_all(path("cache")).unwrap();
    assert_eq!(prepare(&root, "").unwrap().dpc_problem, None);
}

#[test]
fn the_users_compiler_counts_only_if_it_fits_the_kernel() {
    let chosen = |config, cc: &str| toolchain(config, Some("-19".into()), Some(cc.into()));
    // As a compiler, `echo WORD` introduces itself as `WORD --version`.
    let config = "CONFIG_CC_VERSION_TEXT=\"fitting --version\"\n";
    assert_eq!(chosen(config, "echo fitting"), ["CC=echo fitting"]);
    assert!(chosen(config, "echo other").is_empty());
    assert_eq!(chosen("CONFIG_CC_IS_CLANG=y\n", "absent"), ["LLVM=-19"]);
}

#[test]
fn a_build_folder_is_made_again_after_an_edit_and_only_then() {
    let root = TempDir::new().unwrap();
    let (tree, cache) = (
        root.path().join("linux"),
        Cache::at(&root.path().join("cache")).unwrap(),
    );
    let write = |name: &str, text: &str, age: u64| {
        fs::create_dir_all(tree.join(name).parent().unwrap()).unwrap();
        fs::write(tree.join(name), text).unwrap();
        let time = std::time::SystemTime::now() - std::time::Duration::from_secs(age);
        fs::File::open(tree.join(name))
            .unwrap()
            .set_modified(time)
            .unwrap();
    };
    let banner = child::compiling("gcc")
        .arg("--version")
        .output()
        .unwrap()
        .stdout;
    let banner = String::from_utf8(banner)
        .unwrap()
        .lines()
        .next()
        .unwrap()
        .to_owned();
    write(
        ".config",
        &format!("CONFIG_CC_VERSION_TEXT=\"{banner}\"\nCONFIG_MODULES=y\n"),
        30,
    );
    write(
        "Makefile",
        ".PHONY: vmlinux modules\nvmlinux modules:\n\t@echo $@ >>log\n",
        30,
    );
    write("init/main.c", "", 30);
    write("vmlinux", "", 20);
    let made = || {
        let warning = Kernel::rebuild(&cache, &tree).unwrap();
        let log = fs::read_to_string(tree.join("log")).unwrap_or_default();
        (log.lines().count(), warning)
    };
    write("include/generated/x.h", "", 10);
    write("arch/x86/boot/voffset.h", "", 10);
    write("arch/x86/boot/.voffset.h.cmd", "", 10);
    assert_eq!(made(), (0, None));
    write("drivers/cxl/mem.c", "", 10);
    assert_eq!([made(), made()], [(2, None), (2, None)]);
    write(".config", "CONFIG_CC_VERSION_TEXT=\"another\"\n", 0);
    assert!(matches!(made(), (2, Some(warning)) if warning.contains("set CC")));
}
