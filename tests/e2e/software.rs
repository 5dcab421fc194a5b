//! The user's own image, folders and variables.

use std::fs;
use std::process::Command;

use cxlpod_images::{Cache, Image};

use crate::harness::{Process, Sandbox};

/// A `docker save` archive with two of the host's programs and one of ours, and folders to share.
const PREPARE: &str = r#"
    mkdir -p root/tools saved in/sys 'out,put'
    cp -L /bin/sh /bin/cat root/tools
    gcc -o root/tools/lock lock.c
    ldd root/tools/* | grep -o '[[:space:]]/[^ ]*' | sort -u | xargs cp -L --parents -t root
    tar -C root -czf saved/layer .
    echo '{"config": {"Env": ["PATH=/tools", "A=image", "B=image"]}}' > saved/config
    echo '[{"Config": "config", "Layers": ["layer"]}]' > saved/manifest.json
    tar -C saved -cf image.tar .
    echo input > in/sys/file
    echo here > work/note"#;

#[test]
fn an_image_runs_with_shares_variables_results_and_a_console_log() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("lock.c"), include_str!("lock.c")).unwrap();
    let mut shell = Command::new("sh");
    shell.current_dir(sandbox.path("")).args(["-ec", PREPARE]);
    Process::start(&mut shell).finish().assert_clean();
    // Unpacked here, so that the run has no progress to show.
    let image = Image::prepare(&Cache::locate().unwrap(), &sandbox.path("image.tar")).unwrap();
    let options = "--nodes 2 --image ../image.tar --share ../in:/in:ro --share ../out,put:/a/b \
                   --env B=x=y --env C --collect ../results --console-log ../consoles";
    let script = r#"
        echo $A $B $C $(cat /in/sys/file note)
        [ ! -e /usr/bin/env ] || echo the host shows
        (: > /in/new) 2> /dev/null && echo a read-only share took a file
        echo private > note
        echo from $CXLPOD_NODE | cat > /results/result
        echo $CXLPOD_NODE > /a/b/$CXLPOD_NODE
        cxlpod barrier
        echo $(cat /a/b/*)
        for kind in flock posix ofd; do
            lock="lock $kind /a/b/.lock"
            if [ $CXLPOD_NODE = 0 ]; then
                $lock sh -c "cxlpod barrier; cxlpod barrier; echo $kind > /a/b/.guarded"
            else
                cxlpod barrier
                $lock
                cxlpod barrier
                $lock cat /a/b/.guarded
            fi
            cxlpod barrier
        done"#;
    let run = Process::start(sandbox.script(options, script).env("C", "host")).finish();
    let mut missing = sandbox.cxlpod("run --image ../image.tar env");
    let missing = Process::start(&mut missing).finish();
    fs::remove_dir_all(image.root.parent().unwrap()).unwrap();

    run.assert_fails(0, &["were not kept (note"]);
    assert_eq!(run.stderr.lines().count(), 1, "{run:?}");
    missing.assert_fails(127, &["not found in the image: env"]);
    let read = |path: &str| fs::read_to_string(sandbox.path(path)).unwrap();
    // A signal ends a wait for a peer's lock. The next wait ends with the peer, and sees its data.
    let waits = ["flock", "posix", "ofd"].map(|kind| ["Interrupted system call", kind]);
    for (node, waits) in [&[], waits.as_flattened()].into_iter().enumerate() {
        let lines = [&["image x=y host input here", "0 1"], waits].concat();
        assert_eq!(run.lines_of(node), lines);
        assert_eq!(
            read(&format!("results/n{node}/result")),
            format!("from {node}\n")
        );
        assert_eq!(read(&format!("out,put/{node}")), format!("{node}\n"));
        let console = read(&format!("consoles/n{node}.log"));
        assert!(
            console.contains("] Run /init as init process\n"),
            "{console}"
        );
    }
    assert_eq!(read("work/note"), "here\n");
    sandbox.assert_nothing_is_left();
}
