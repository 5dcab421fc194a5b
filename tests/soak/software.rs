//! Images and kernels that take long to make, fetch or boot.

use std::fs;
use std::process::Command;

use cxlpod_images::{Cache, Guest, Image};

use crate::harness::{Finished, Process, Sandbox};

const FALLS_BACK: &str = "falling back to --cache per-node";

/// Prints how many CXL regions a node has, what `/dpc` is, and what node 0 has written there.
const REPORT: &str = r#"
    [ $CXLPOD_NODE != 0 ] || { echo shared > /dpc/file; sync /dpc/file; }
    cxlpod barrier
    echo $(ls /sys/bus/cxl/devices | grep -c ^region) \
        $(grep ' /dpc ' /proc/mounts | cut -d' ' -f3) $(cat /dpc/file)"#;

/// Runs a script on the host, in the sandbox, with the files of our own kernel at hand.
fn prepare(sandbox: &Sandbox, script: &str) {
    let guest = Guest::prepare().unwrap();
    let mut shell = Command::new("sh");
    shell.current_dir(sandbox.path("")).args(["-ec", script]);
    shell
        .env("VMLINUX", guest.vmlinux)
        .env("BZIMAGE", guest.bzimage);
    Process::start(shell.env("TREE", guest.module_tree))
        .finish()
        .assert_fails(0, &[]);
}

#[track_caller]
fn boot(sandbox: &Sandbox, options: &str, expected: &str) -> Finished {
    let options = format!("--nodes 2 --console-log ../consoles {options}");
    let run = Process::start(&mut sandbox.script(&options, REPORT)).finish();
    let console = fs::read_to_string(sandbox.path("consoles/n0.log")).unwrap_or_default();
    assert!(run.status.success(), "{console}\n{run:?}");
    assert_eq!(
        [run.lines_of(0), run.lines_of(1)],
        [[expected]; 2],
        "{run:?}"
    );
    run
}

#[test]
fn a_debian_image_is_built_and_a_program_from_it_is_benchmarked() {
    let sandbox = Sandbox::new();
    let order = |arguments| Process::start(&mut sandbox.cxlpod(arguments)).finish();
    order("image build --packages hello --out ../a.tar.gz").assert_fails(0, &["a.tar.gz"]);
    let bench = order("bench --quick --nodes 1 --systems strong --image ../a.tar.gz -- hello");
    bench.assert_fails(0, &[]);
    assert!(bench.text().contains("hello"), "{bench:?}");

    let pod =
        sandbox.up("--nodes 1 --image ../a.tar.gz --env A=1 --env B=1 --share ../store:/in:ro");
    for text in ["old", "newer"] {
        fs::write(sandbox.path("store/file"), text).unwrap();
        fs::write(sandbox.path("work/file"), text).unwrap();
        let said = pod.exec("--env B=2", "hello -g $A$B; cat /in/file file");
        assert_eq!(said, format!("12\n{text}{text}"));
    }
    pod.down();
    let image = Image::prepare(&Cache::locate().unwrap(), &sandbox.path("a.tar.gz")).unwrap();
    fs::remove_dir_all(image.root.parent().unwrap()).unwrap();
}

#[test]
fn a_build_folder_and_its_bzimage_get_dpc() {
    let sandbox = Sandbox::new();
    prepare(
        &sandbox,
        r#"cp -a "$TREE" 'Doe, Jo'; ln -s 'Doe, Jo' linux; mkdir linux/arch/x86/boot
        cp "$VMLINUX" linux; cp "$BZIMAGE" linux/arch/x86/boot"#,
    );
    boot(&sandbox, "--kernel ../linux", "1 dpc shared");
    let bzimage = "--kernel ../linux/arch/x86/boot/bzImage --console";
    let run = boot(&sandbox, bzimage, "1 dpc shared");
    run.assert_fails(0, &["[n1] ", "Run /init as init process"]);
}

#[test]
fn a_kernel_without_pvh_or_headers_boots_and_falls_back() {
    let sandbox = Sandbox::new();
    let mut kernel = fs::read(Guest::prepare().unwrap().vmlinux).unwrap();
    let note = kernel.windows(8).position(|it| it == b"\x12\0\0\0Xen\0");
    kernel[note.unwrap()] = 0x7f;
    fs::write(sandbox.path("vmlinux"), kernel).unwrap();
    let mut insisting = sandbox.cxlpod("run --kernel ../vmlinux --cache strong true");
    let refused = Process::start(&mut insisting).finish();
    refused.assert_fails(125, &["headers", "--cache strong needs DPC"]);
    let run = boot(
        &sandbox,
        "--kernel ../vmlinux --cpus 2",
        "1 virtiofs shared",
    );
    run.assert_fails(0, &[FALLS_BACK, "headers"]);
}

#[test]
fn a_kernel_that_refuses_the_module_falls_back() {
    let sandbox = Sandbox::new();
    prepare(
        &sandbox,
        r#"cp -a "$TREE" linux; cp "$VMLINUX" linux
        printf '#undef UTS_RELEASE\n#define UTS_RELEASE "0"\n' >> linux/include/generated/utsrelease.h"#,
    );
    let run = boot(&sandbox, "--kernel ../linux", "1 virtiofs shared");
    run.assert_fails(0, &[FALLS_BACK, "insert its module"]);
    let mut insisting = sandbox.cxlpod("run --nodes 1 --kernel ../linux --cache relaxed true");
    let refused = Process::start(&mut insisting).finish();
    refused.assert_fails(125, &["insert its module", "--cache relaxed needs DPC"]);
}

#[test]
fn debians_kernel_finds_the_cxl_devices_and_gets_dpc() {
    let sandbox = Sandbox::new();
    prepare(
        &sandbox,
        r"v=$(apt-cache pkgnames linux-kbuild-6.12. | sort -V | tail -n 1 | cut -d- -f3-)
        apt-get download linux-image-$v-amd64-unsigned linux-kbuild-$v \
            linux-headers-$v-amd64 linux-headers-$v-common
        for package in *.deb; do dpkg-deb --extract $package 'Doe, Jo'; done
        ln -s 'Doe, Jo' debian",
    );
    boot(
        &sandbox,
        "--kernel ../debian --pool 256M --expander 256M",
        "3 dpc shared",
    );
}

#[test]
fn a_users_index_of_modules_is_left_alone() {
    let sandbox = Sandbox::new();
    prepare(
        &sandbox,
        r#"index=modules/$(cut -d'"' -f2 "$TREE/include/generated/utsrelease.h")
        mkdir -p $index none; echo mine > $index/modules.builtin.bin"#,
    );
    let script = "find /lib/modules/ -type f | xargs -r cat";
    for (share, index) in [
        ("modules:/lib/modules", "mine\n"),
        ("none:/lib/modules:ro", ""),
    ] {
        let options = format!("--nodes 1 --expander 256M --share ../{share}");
        assert_eq!(sandbox.run(&options, script).text(), index);
    }
}
