//! What must hold in every state, and the hard cases that a check must come across.

use cxlpod_directory::PageState;
use stateright::Property;

use crate::Pod;
use crate::world::*;

pub const ONE_OWNER: &str = "a page has one owner";
pub const NO_REUSE: &str = "no frame is reused while it is mapped or being written back";
pub const NO_LOSS: &str = "no write is lost";
pub const NOT_STUCK: &str = "no request or eviction is stuck";

pub fn all(budget: Budget) -> Vec<Property<Pod>> {
    let mut properties = vec![
        Property::always(ONE_OWNER, one_owner),
        Property::always(NO_REUSE, no_reuse),
        Property::always(NO_LOSS, no_loss),
        Property::always(NOT_STUCK, not_stuck),
        Property::<Pod>::always("the nodes and the directory agree", |_, world| {
            !world.disagreement
        }),
        Property::sometimes("a grant crosses a release", grant_crosses_release),
        Property::sometimes("a request waits behind an eviction", request_waits),
    ];
    if budget.mishaps > 0 {
        properties.push(Property::sometimes("a kept frame is revived", revival));
    }
    if budget.moves > 0 {
        properties.push(Property::<Pod>::sometimes("the page moves", |_, world| {
            world.has_moved
        }));
    }
    if budget.crashes > 0 {
        properties.push(Property::sometimes(
            "a crashed node's frame is mapped",
            owner_crashes,
        ));
    }
    properties
}

/// The directory names one at most, and no other node takes itself for it.
fn one_owner(pod: &Pod, world: &World) -> bool {
    let states = pod.view(world).states;
    let holds = |state: &&PageState| !matches!(state, PageState::Invalid | PageState::Shared);
    let is_right = |(node, state): (&Node, PageState)| match node.own {
        Own::Cached { .. } | Own::Removed { .. } | Own::Kept => state == PageState::Owner,
        _ => true,
    };
    states.iter().filter(holds).count() <= 1 && world.nodes.iter().zip(states).all(is_right)
}

fn no_reuse(_: &Pod, world: &World) -> bool {
    let mapped = world.mappings().map(|(_, frame)| frame);
    let mut in_use = mapped.chain(world.write_back.map(|copy| copy.frame));
    in_use.all(|frame| world.nodes[usize::from(frame)].own != Own::Free)
}

/// Every program sees every write. So does the store, unless somebody knows that it does not.
fn no_loss(pod: &Pod, world: &World) -> bool {
    let is_current = |(_, frame): (u8, u8)| world.nodes[usize::from(frame)].own_is_current;
    let will_be_stored = pod.view(world).is_dirty
        || world.nodes.iter().any(Node::has_dirty_bit)
        || match world.write_back {
            Some(copy) => copy.is_current,
            None => world.store_is_current,
        };
    will_be_stored && world.mappings().all(is_current)
}

fn not_stuck(pod: &Pod, world: &World) -> bool {
    let (view, mut has_duties) = (pod.view(world), false);
    world.duties(view, |_, _| has_duties = true);
    let waits = |node: &Node| node.request != Request::None || node.own == Own::Evicting;
    has_duties
        || !(world.nodes.iter().any(waits) || view.states.contains(&PageState::ToBeInvalidated))
}

fn grant_crosses_release(_: &Pod, world: &World) -> bool {
    world.nodes.iter().any(|node| match node.request {
        Request::Map(frame) => node.remotes[usize::from(frame)].released_since_asking,
        _ => false,
    })
}

fn request_waits(pod: &Pod, world: &World) -> bool {
    let is_parked = |node: &Node| node.request == Request::Parked;
    world.nodes.iter().any(is_parked)
        && pod.view(world).states.contains(&PageState::ToBeInvalidated)
}

fn revival(_: &Pod, world: &World) -> bool {
    let mut nodes = (0..).zip(&world.nodes);
    nodes.any(|(number, node)| node.own == Own::Kept && node.request == Request::Map(number))
}

fn owner_crashes(_: &Pod, world: &World) -> bool {
    let mut mappings = world.mappings();
    mappings.any(|(_, frame)| world.nodes[usize::from(frame)].own == Own::Abandoned)
}
