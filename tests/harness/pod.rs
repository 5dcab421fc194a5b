//! A pod that stays up.

use super::{Finished, Process, Sandbox, counter};

/// The sandbox's default pod. It is taken down when this is dropped, if it has not been.
pub struct Up<'a> {
    pub sandbox: &'a Sandbox,
}

impl Sandbox {
    pub fn up(&self, options: &str) -> Up<'_> {
        let pod = Up { sandbox: self };
        pod.order(&format!("up --store ../store {options}"))
            .assert_clean();
        pod
    }
}

impl Up<'_> {
    /// Runs `cxlpod` with these arguments.
    pub fn order(&self, arguments: &str) -> Finished {
        Process::start(&mut self.sandbox.cxlpod(arguments)).finish()
    }

    /// Starts `cxlpod exec` of a shell script.
    pub fn start(&self, options: &str, script: &str) -> Process {
        let mut command = self.sandbox.cxlpod(&format!("exec {options} -- sh -ec"));
        Process::start(command.arg(script))
    }

    /// The output of a script that must succeed in silence on stderr.
    #[track_caller]
    pub fn exec(&self, options: &str, script: &str) -> String {
        let finished = self.start(options, script).finish();
        finished.assert_clean();
        finished.text().to_owned()
    }

    /// Runs a script that must succeed in silence on stderr, as if the pod had only `nodes` nodes.
    #[track_caller]
    pub fn run(&self, nodes: usize, script: &str) -> Finished {
        let on: Vec<_> = (0..nodes).map(|node| node.to_string()).collect();
        let options = format!("--on {} --env CXLPOD_NODES={nodes}", on.join(","));
        let finished = self.start(&options, script).finish();
        finished.assert_clean();
        finished
    }

    /// How much a script adds to some counters, such as `/store/read_bytes`.
    pub fn cost<const N: usize>(
        &self,
        options: &str,
        script: &str,
        counters: [&str; N],
    ) -> [u64; N] {
        let before = self.status();
        self.exec(options, script);
        let after = self.status();
        counters.map(|path| counter(&after, path) - counter(&before, path))
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_slice(&self.order("status --json").stdout).unwrap()
    }

    pub fn states(&self) -> Vec<String> {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes
            .map(|node| node["state"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn down(self) {
        self.order("down").assert_clean();
        self.sandbox.assert_nothing_is_left();
    }
}

impl Drop for Up<'_> {
    fn drop(&mut self) {
        self.order("down");
    }
}
