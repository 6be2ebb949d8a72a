//! The names of what a simulated deployment is made of.

use std::fmt;

/// The standby of us-east is us-west, and that of the other two is us-east, as in the sample configuration.
pub const REGIONS: [&str; 3] = ["us-east", "us-west", "eu-west"];
pub const EAST: usize = 0;
pub const WEST: usize = 1;
pub const EUROPE: usize = 2;
pub const NODES: usize = 2 * REGIONS.len();

/// Each region has two.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId(pub usize);

impl NodeId {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..NODES).map(Self)
    }

    pub fn of(region: usize) -> [Self; 2] {
        [Self(2 * region), Self(2 * region + 1)]
    }

    pub fn region(self) -> usize {
        self.0 / 2
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", REGIONS[self.region()], self.0 % 2)
    }
}

/// One process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Node(NodeId),
    Registry(usize),
    /// The one that was the region's registry before a switchover.
    Replaced(usize),
    /// Of us-east's Cluster, whose first shard is that region's `Registry`.
    SecondShard,
    Store,
    Service(Service),
}

/// What all regions use, and Homeward does not own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Names,
    Plans,
    Issuer,
}

pub const SHARDS: [End; 2] = [End::Registry(EAST), End::SecondShard];

/// Some of the processes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Node(NodeId),
    Nodes(usize),
    Registry(usize),
    /// One of [`SHARDS`].
    Shard(usize),
    Service(Service),
    /// Its nodes and its registry.
    Region(usize),
    Store,
    /// The store, and the nodes of all other regions.
    Outside(usize),
}

impl Part {
    pub fn has(self, end: End) -> bool {
        match (self, end) {
            (Self::Node(one), End::Node(node)) => one == node,
            (Self::Nodes(region) | Self::Region(region), End::Node(node)) => node.region() == region,
            (Self::Registry(region) | Self::Region(region), End::Registry(its) | End::Replaced(its)) => its == region,
            (Self::Outside(region), End::Node(node)) => node.region() != region,
            (Self::Store | Self::Outside(_), End::Store) => true,
            (Self::Registry(EAST) | Self::Region(EAST), End::SecondShard) => true,
            (Self::Shard(shard), _) => SHARDS[shard] == end,
            (Self::Service(one), End::Service(service)) => one == service,
            _ => false,
        }
    }

    pub fn ends(self) -> impl Iterator<Item = End> {
        let all = NodeId::all()
            .map(End::Node)
            .chain((0..REGIONS.len()).map(End::Registry))
            .chain([End::SecondShard, End::Store]);
        all.filter(move |end| self.has(*end))
    }
}

impl fmt::Debug for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Node(node) => write!(f, "{node:?}"),
            Self::Nodes(region) => write!(f, "{}'s nodes", REGIONS[region]),
            Self::Registry(region) => write!(f, "{}'s Redis", REGIONS[region]),
            Self::Region(region) => write!(f, "{}", REGIONS[region]),
            Self::Shard(shard) => write!(f, "shard {shard} of {}", REGIONS[EAST]),
            Self::Service(service) => write!(f, "the service {service:?}"),
            Self::Store => write!(f, "the store"),
            Self::Outside(region) => write!(f, "all outside {}", REGIONS[region]),
        }
    }
}
