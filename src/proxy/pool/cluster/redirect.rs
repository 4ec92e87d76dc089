//! Follows redirects.
//!
//! A node that is not a key's primary answers "not mine", and names the primary that its own map
//! shows. Then:
//!
//! 1. `worker/replies.rs` holds the request again, and passes the redirect to
//!    [`Redirects::follow`].
//! 2. That routes the whole bucket to the named node, in this worker only, and has the map fetched.
//! 3. In the same turn, `client/recovery.rs` sends the request on its new link, in its key's order.
//! 4. When a table arrives that is at least as new as the redirect, the redirect is forgotten.
//!
//! A redirect that is no newer than what the worker knows is ignored. The request then goes by the
//! worker's own route, after a pause if that is the same node.

use hashbrown::HashMap;

use super::map::{ClusterMap, NewerMap};
use super::table::RoutingTable;
use crate::placement::{Bucket, KeyHash};
use crate::proxy::ids::LinkId;
use crate::proxy::pool::interface::LinkOpener;

/// The payload of a "not mine": `BUCKET VERSION ADDRESS`.
struct Redirect<'a> {
    bucket: Bucket,
    /// The version of the refusing node's map.
    version: u64,
    primary: &'a str,
}

impl<'a> Redirect<'a> {
    fn parse(payload: &'a [u8]) -> Option<Self> {
        let mut words = str::from_utf8(payload).ok()?.split(' ');
        Some(Self {
            bucket: words.next()?.parse().ok()?,
            version: words.next()?.parse().ok()?,
            primary: words.next()?,
        })
    }
}

/// Where a redirect sends a bucket. Of two routes, the one from the newer map is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RedirectedRoute {
    version: u64,
    link: LinkId,
}

/// The redirects that one worker follows in place of its routing table.
#[derive(Default)]
pub struct Redirects {
    routes: HashMap<Bucket, RedirectedRoute>,
    /// The moduli of the buckets. A split gives a key buckets of more than one modulus.
    moduli: Vec<u32>,
}

impl Redirects {
    /// Follows the redirect that a request for `hash` drew, if the node knows more than this worker
    /// does. Returns whether it did.
    pub fn follow(
        &mut self,
        hash: KeyHash,
        payload: &[u8],
        table: &RoutingTable,
        map: &ClusterMap,
        links: &mut impl LinkOpener,
    ) -> bool {
        let Some(redirect) = Redirect::parse(payload) else {
            return false;
        };
        let known_version = self
            .newest_route(hash)
            .map_or(table.version(), |route| route.version);
        if redirect.version <= known_version {
            return false;
        }
        let route = RedirectedRoute {
            version: redirect.version,
            link: table.link_to(redirect.primary, links),
        };
        self.routes.insert(redirect.bucket, route);
        if !self.moduli.contains(&redirect.bucket.modulus()) {
            self.moduli.push(redirect.bucket.modulus());
        }
        map.request_refresh(Some(NewerMap {
            version: redirect.version,
            node: redirect.primary.to_owned(),
        }));
        true
    }

    /// `None` if no redirect covers the key.
    #[inline]
    pub fn link_for(&self, hash: KeyHash) -> Option<LinkId> {
        if self.routes.is_empty() {
            return None;
        }
        Some(self.newest_route(hash)?.link)
    }

    fn newest_route(&self, hash: KeyHash) -> Option<RedirectedRoute> {
        self.moduli
            .iter()
            .filter_map(|&modulus| self.routes.get(&Bucket::new(modulus, hash.slot(modulus))?))
            .max()
            .copied()
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.routes.values().map(|route| route.link)
    }

    /// Forgets the redirects that a table of this map version makes needless.
    pub fn forget_up_to(&mut self, version: u64) {
        self.routes.retain(|_, route| route.version > version);
    }

    pub fn forget_all(&mut self) {
        self.routes.clear();
    }
}
