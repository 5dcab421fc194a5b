//! Unmodified programs, briefly.

use std::process::Command;

use crate::harness::{Process, Up, outside};

/// A store that is not root's cannot have other users' files, so this also tests how it stands in
/// for them. The soak runs the other cases too.
pub fn pjdfstest_passes_on_owners_modes_and_devices(pod: &Up) {
    let passed = outside::pjdfstest(pod, "chown chmod mknod mkfifo");
    assert!(passed > 100, "{passed}");
}

pub fn fsx_finds_no_wrong_byte(pod: &Up) {
    outside::fsx(pod, 200);
}

pub fn fio_verifies_on_one_node_what_it_wrote_on_another(pod: &Up) {
    outside::fio(pod, 4);
}

pub fn sqlite_has_four_writers(pod: &Up) {
    outside::sqlite(pod, 10);
}

pub fn nodes_share_a_clone_and_a_build(pod: &Up) {
    outside::git_and_make(pod, 2, 6);
}

pub fn root_is_trusted_with_the_callers_checkout_and_has_accounts_of_its_own(pod: &Up) {
    let mut shell = Command::new("sh");
    let script = "for at in work store; do git init -q $at/checkout; chown -R --reference=. $at/checkout; done";
    shell
        .current_dir(pod.sandbox.path(""))
        .args(["-ec", script]);
    Process::start(&mut shell).finish().assert_fails(0, &[]);
    let script = "git -C checkout status --short; git -C /dpc/checkout status --short
        cut -d: -f2 /etc/shadow /etc/gshadow | uniq
        su -s /bin/sh -c 'id -un' nobody
        useradd --create-home newcomer; su - newcomer -c pwd";
    assert_eq!(pod.exec("--on 0", script), "*\nnobody\n/home/newcomer\n");
}

pub fn cp_keeps_access_control_lists(pod: &Up) {
    let script = "if [ $CXLPOD_NODE = 0 ]; then
            mkdir -m 700 /tmp/listed; echo text > /tmp/listed/file; chmod 600 /tmp/listed/file
            setfacl -m u:1234:r /tmp/listed/file; setfacl -m u:1234:x,d:g:2345:rw /tmp/listed
            cp -a /tmp/listed /dpc/listed; cd /tmp/listed
        fi
        cxlpod barrier
        if [ $CXLPOD_NODE = 1 ]; then cp -a /dpc/listed /dpc/listed-too; cd /dpc/listed-too; fi
        getfacl -cn . file | xargs -n 9
        setpriv --reuid 1234 --regid 1234 --clear-groups cat file";
    let run = pod.run(2, script);
    assert_eq!(run.lines_of(1), run.lines_of(0));
    let words: Vec<_> = run.text().split_whitespace().collect();
    for word in [
        "user:1234:--x",
        "default:group:2345:rw-",
        "user:1234:r--",
        "text",
    ] {
        assert!(words.contains(&word), "{word}: {run:?}");
    }
}

/// Node 0 makes the changes, and node 1 mounts the same layers afterwards.
pub fn overlayfs_has_its_upper_layer_on_dpc(pod: &Up) {
    let script = "mkdir -p /dpc/layers /tmp/merged; cd /dpc/layers
        merge() { mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work layers /tmp/merged; }
        if [ $CXLPOD_NODE = 0 ]; then
            mkdir -p lower/emptied upper work
            for name in edited moved removed emptied/file; do echo $name > lower/$name; done
            merge
            (cd /tmp/merged; echo more >> edited; mv moved new; rm -r removed emptied; mkdir emptied)
            umount /tmp/merged
        fi
        cxlpod barrier
        if [ $CXLPOD_NODE = 1 ]; then
            merge; (cd /tmp/merged; grep -r . | sort); umount /tmp/merged
            stat -c '%n: %F' upper/moved upper/removed
        fi";
    let expected = [
        "edited:edited",
        "edited:more",
        "new:moved",
        "upper/moved: character special file",
        "upper/removed: character special file",
    ];
    assert_eq!(pod.run(2, script).lines_of(1), expected);
}

pub fn the_host_runs_a_program_that_a_node_has_just_written(pod: &Up) {
    pod.exec("--on 1", "cp /bin/echo /dpc/echo");
    let mut program = Command::new(pod.sandbox.path("store/echo"));
    assert_eq!(Process::start(program.arg("ran")).finish().text(), "ran\n");
}
