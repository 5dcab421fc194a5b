//! Poison, protocol errors and the mailbox's background commands, through the stock drivers.

use std::fs;
use std::process::Command;

use crate::harness::{Process, Sandbox, Up};

const POD: &str = r#"
nodes = 2
cpus = 2
memory = "256M"
pool = "256M"
pool-align = "4K"
expander = "256M"

[[device]]
name = "spare"
persistent = "256M"
"#;

/// Gives each device's memdev to a script, as a variable of its name.
const MEMDEVS: &str = r#"for name in pool spare; do
        eval $name=$(basename $(readlink /dev/cxlpod/$name.mem0))
    done; "#;

#[test]
fn a_devices_failures_reach_the_kernel_and_its_programs() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("work/pod.toml"), POD).unwrap();
    fs::write(sandbox.path("poison.c"), include_str!("poison.c")).unwrap();
    let mut cc = Command::new("cc");
    cc.args("-Wall -Wextra -Werror -o work/poison poison.c".split(' '));
    Process::start(cc.current_dir(sandbox.path("")))
        .finish()
        .assert_clean();

    let pod = sandbox.up("--config pod.toml");
    poison_in_the_pool_fails_loads_on_each_node_until_it_is_cleared(&pod);
    poison_in_an_expander_fails_the_program_that_has_the_page(&pod);
    a_device_is_sanitized_and_gets_new_firmware(&pod);
    protocol_errors_become_trace_events(&pod);
    let down = pod.order("down");
    down.assert_fails(0, &["Uncorrected hardware memory error", "Memory failure"]);
    for sign in ["WARNING", "BUG", "Call Trace"] {
        assert!(!down.stderr.contains(sign), "{down:?}");
    }
}

fn poison_in_the_pool_fails_loads_on_each_node_until_it_is_cleared(pod: &Up) {
    pod.order("inject poison pool 0x5040 --on 0").assert_clean();
    let script = "for how in load vector copy; do ./poison $how 0x5040; done
        ./poison store 0x5100; ./poison load 0x4fff; ./poison load 0x6000";
    let (run, failed) = (pod.run(2, script), "machine check at 0x5000");
    let expected = [failed, failed, failed, "stored", "0", "0"];
    assert_eq!([run.lines_of(0), run.lines_of(1)], [expected; 2]);

    let on_one = |file| format!("{MEMDEVS} echo 0x5040 > /sys/kernel/debug/cxl/$pool/{file}");
    pod.exec("--on 1", &on_one("clear_poison"));
    let script = "./poison load 0x5040; ./poison vector 0x5040; ./poison load 0x5100";
    assert_eq!(pod.exec("--on 0", script), "0\ncompared\n7\n");
    pod.exec("--on 1", &on_one("inject_poison"));
    assert_eq!(pod.exec("--on 0", "./poison load 0x5040").trim(), failed);
}

fn poison_in_an_expander_fails_the_program_that_has_the_page(pod: &Up) {
    let script = "echo $(($(cat /dev/cxlpod/expander.region/resource))); exec numactl --membind 1 ./poison wait";
    let mut program = pod.start("--on 1", script);
    let [region, page] = [(); 2].map(|()| program.line().parse::<u64>().unwrap());
    pod.order(&format!("inject poison expander {} --on 1", page - region))
        .assert_clean();
    let ended = program.typing("\n").finish();
    assert_eq!(ended.text(), "machine check at 0x1000\n", "{ended:?}");
    let verdict = format!(
        "Memory failure: {:#x}: recovery action.*Recovered",
        page >> 12
    );
    pod.exec("--on 1", &format!("dmesg | grep -q '{verdict}'"));
}

fn a_device_is_sanitized_and_gets_new_firmware(pod: &Up) {
    let script = r#"echo secret | dd of=/dev/cxlpod/spare.pmem conv=fsync status=none
        cd /sys/bus/cxl/devices
        if echo 1 2>/dev/null > $spare/security/sanitize; then echo sanitized in use; fi
        region=$(basename $(readlink /dev/cxlpod/spare.pmem-region))
        echo $region > ../drivers/cxl_region/unbind
        echo $region > /dev/cxlpod/spare.pmem-window/delete_region
        echo 1 > $spare/security/sanitize
        until [ $(cat $spare/security/state) = disabled ]; do sleep 0.1; done

        cd /sys/class/firmware/$spare
        echo 1 > loading; { echo v2; head -c 3000 /dev/zero; } > data; echo 0 > loading
        until [ $(cat status) = idle ]; do sleep 0.1; done
        cat error /sys/bus/cxl/devices/$spare/firmware_version"#;
    let read = "head -c 6 /dev/cxlpod/spare.pmem | tr -d '\\0'";
    assert_eq!(
        pod.exec("--on 0 --timeout 120", &[MEMDEVS, script].concat()),
        "cxlpod\n"
    );
    pod.order("device remove spare --on 0").assert_clean();
    pod.order("device add spare --on 0").assert_clean();
    let script = format!("{MEMDEVS} {read}; cat /sys/bus/cxl/devices/$spare/firmware_version");
    assert_eq!(pod.exec("--on 0", &script), "v2\n");
}

fn protocol_errors_become_trace_events(pod: &Up) {
    pod.exec("--on 0", "echo 1 > /sys/kernel/tracing/events/cxl/enable");
    for (error, event) in [
        (
            "correctable pool --error crc-threshold",
            "cxl_aer_correctable_error.*CRC Threshold Hit",
        ),
        (
            "uncorrectable pool",
            "cxl_aer_uncorrectable_error.*Memory Data ECC Error",
        ),
    ] {
        pod.order(&format!("inject {error} --on 0")).assert_clean();
        let script = format!("grep -q '{event}' /sys/kernel/tracing/trace_pipe");
        pod.exec("--on 0 --timeout 120", &script);
    }
    let script = "until dmesg | grep -q 'device recovery successful'; do sleep 0.1; done";
    pod.exec("--on 0 --timeout 120", script);
}
