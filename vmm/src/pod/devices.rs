//! Adding, removing and harming the devices of a running pod.

use cxlpod_protocol::Request;

use super::{DeviceAction, DeviceOrder, NodeState, Pod, Topology};
use crate::base::error::{Error, Result};
use crate::base::stop::Stop;
use crate::config::Device;
use crate::vm::Cxl;

impl Pod {
    /// The fabric as it is now.
    pub fn topology(&self) -> Topology {
        let fabric = &self.members.fabric;
        Topology::with(&fabric.config, |device, node| {
            fabric.extras.is_plugged(device, node)
        })
    }

    /// Nothing is done unless the order makes sense for each of its nodes.
    pub(crate) fn act_on_device(&self, order: &DeviceOrder) -> Result<()> {
        let fabric = &self.members.fabric;
        let _turn = fabric.extras.turn.lock();
        let devices = fabric.config.all_devices();
        let index = find(&devices, &order.name)?;
        check(&devices[index], order.action)?;
        for node in self.nodes_for(order, index)? {
            self.act_in(node, index, order)?;
        }
        Ok(())
    }

    /// Those that are named, or else all that run and for which there is something to do.
    fn nodes_for(&self, order: &DeviceOrder, device: usize) -> Result<Vec<usize>> {
        let (members, name) = (&self.members, &order.name);
        let is_adding = matches!(order.action, DeviceAction::Add);
        let is_running = |node| members.state(node) == NodeState::Running;
        let is_ready = |node| members.fabric.extras.is_plugged(device, node) != is_adding;
        let refusal = |place: &str| {
            Error::BadOption(match is_adding {
                true => format!("{name} is plugged in already in {place}"),
                false => format!(
                    "{name} is not plugged in in {place}: `cxlpod device add {name}` does that"
                ),
            })
        };
        let all = 0..members.count();
        let Some(named) = &order.on else {
            let nodes: Vec<_> = all.filter(|&it| is_running(it) && is_ready(it)).collect();
            let nodes = Some(nodes).filter(|nodes| !nodes.is_empty());
            return nodes.ok_or_else(|| refusal("each node that runs"));
        };
        for &node in named {
            self.check_node(node)?;
            if !is_running(node) {
                return Err(members.refusal(node));
            } else if !is_ready(node) {
                return Err(refusal(&format!("node {node}")));
            }
        }
        Ok(all.filter(|node| named.contains(node)).collect())
    }

    fn act_in(&self, node: usize, device: usize, order: &DeviceOrder) -> Result<()> {
        let (extras, link) = (&self.members.fabric.extras, self.members.link(node));
        let ask = |request| {
            link.ask(&request);
            // An answer that nobody waited for could be taken for that to the next question.
            link.answer(&Stop::default(), || 0)
        };
        let described = self.with_cxl(node, |cxl| cxl.describe(device))?;
        match order.action {
            DeviceAction::Add => {
                self.with_cxl(node, |cxl| cxl.plug(extras, device))?;
                ask(Request::AddDevice(described))
            }
            DeviceAction::Remove => {
                ask(Request::RemoveDevice(described))?;
                self.with_cxl(node, |cxl| cxl.unplug(extras, device))?
            }
            DeviceAction::Inject { way, fault } => {
                let injected = self.with_cxl(node, |cxl| cxl.inject(device, way, fault))?;
                injected.map_err(|why| {
                    Error::BadOption(format!("cannot inject that into {}: {why}", order.name))
                })
            }
        }
    }

    fn with_cxl<T>(&self, node: usize, act: impl FnOnce(&Cxl) -> T) -> Result<T> {
        let done = self.members.with_node(node, |node| act(&node.cxl));
        done.ok_or_else(|| self.members.refusal(node))
    }
}

fn find(devices: &[Device], name: &str) -> Result<usize> {
    let found = devices.iter().position(|device| device.name == name);
    found.ok_or_else(|| {
        let names: Vec<_> = devices.iter().map(|device| &*device.name).collect();
        let fix = match names.is_empty() {
            true => "bring it up with --pool, --expander or a [[device]] in --config".into(),
            false => format!("give one of {}", names.join(", ")),
        };
        Error::BadOption(format!("the pod has no device {name:?}: {fix}"))
    })
}

fn check(device: &Device, action: DeviceAction) -> Result<()> {
    let (name, last) = (&device.name, device.interleave - 1);
    Err(Error::BadOption(match (action, &device.switch) {
        (DeviceAction::Inject { way, .. }, _) if way > last => {
            format!("--way {way} is out of range: {name} has ways 0 to {last}")
        }
        (DeviceAction::Add | DeviceAction::Remove, Some(switch)) => {
            format!("{name} is behind switch {switch}, which has no hot-plug slots")
        }
        _ => return Ok(()),
    }))
}
