//! What a node cannot reach.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::Sandbox;

#[test]
fn no_path_leaves_the_store_or_changes_the_hosts_files() {
    for cache in ["strong", "per-node"] {
        let sandbox = Sandbox::new();
        let secret = sandbox.path("secret");
        fs::write(&secret, "secret").unwrap();
        fs::write(sandbox.path("work/mine"), "unchanged").unwrap();
        symlink("../secret", sandbox.path("store/relative")).unwrap();
        symlink(&secret, sandbox.path("store/absolute")).unwrap();
        let script = r#"
            paths="/dpc/../secret /dpc/relative /dpc/absolute ../secret ../store"
            for path in $paths; do [ ! -e $path ] || echo sees $path; done
            for path in $paths; do echo changed > $path; done
            echo changed > mine; echo changed > /etc/cxlpod-test
            # Underneath the private layer, the server itself refuses.
            mkdir /mnt; mount -t virtiofs system /mnt
            for path in "/mnt$PWD/mine" /mnt/etc/cxlpod-test; do
                touch "$path" 2>&1 | sed 's/.*: //'
            done
            ls -A /root; [ ! -e /home ] || echo sees /home"#;
        let run = sandbox.run(&format!("--nodes 1 --cache {cache}"), script);
        assert_eq!(run.text(), "Read-only file system\n".repeat(2));
        assert_eq!(fs::read(&secret).unwrap(), b"secret");
        assert_eq!(fs::read(sandbox.path("work/mine")).unwrap(), b"unchanged");
        assert!(!fs::exists("/etc/cxlpod-test").unwrap());
    }
}
