//! What the proxy tells clients of ElastiCache's auto discovery: that the cluster has one node, at
//! `--discovery-address`.

use parking_lot::Mutex;

use crate::net::Address;
use crate::protocol::auto_discovery::ClusterConfig;
use crate::proxy::topology::Publisher;
use crate::runtime::clock;

/// The address that clients were last given, and its version. All workers share it.
#[derive(Default)]
pub struct AnnouncedAddress(Mutex<Option<(Address, u64)>>);

impl AnnouncedAddress {
    /// `None` if the proxy has no discovery address.
    ///
    /// A client follows a change only if the version rises. So the version is the Unix time at
    /// which the address was first given out, which rises across restarts too.
    pub fn cluster_config(&self, publisher: &Publisher) -> Option<ClusterConfig> {
        let mut announced = self.0.lock();
        // A worker's own topology may be older than one that another worker has announced.
        let topology = publisher.topology();
        let address = topology.config().discovery_address.as_ref()?;
        let Address::Tcp { host, port } = address else {
            return None;
        };
        let now = u64::from(clock::system_time().seconds());
        let version = match announced.take() {
            Some((earlier, version)) if earlier == *address => version,
            Some((_, version)) => now.max(version + 1),
            None => now,
        };
        *announced = Some((address.clone(), version));
        Some(ClusterConfig::new(version, host, *port))
    }
}
