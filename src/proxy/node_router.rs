//! One worker's routing in a cluster: the shared table, turned into its own links, and corrected by redirects until a
//! newer table arrives.

use std::sync::Arc;

use hashbrown::HashMap;

use super::link::Links;
use super::routes::{Atlas, Routes};
use crate::placement::{Bucket, KeyHash};

#[derive(Default)]
pub struct NodeRouter {
    routes: Arc<Routes>,
    /// For each of the routes' nodes.
    links: Vec<u32>,
    /// A bucket's link, and the map version that said so.
    hints: HashMap<Bucket, (u64, u32)>,
    hint_moduli: Vec<u32>,
}

impl NodeRouter {
    #[inline]
    pub fn link(&self, hash: KeyHash) -> Option<u32> {
        if !self.hints.is_empty()
            && let Some((_, link)) = self.hint(hash)
        {
            return Some(link);
        }
        self.routes
            .primary(hash)
            .map(|node| self.links[node as usize])
    }

    fn hint(&self, hash: KeyHash) -> Option<(u64, u32)> {
        self.hint_moduli
            .iter()
            .filter_map(|&modulus| self.hints.get(&Bucket::new(modulus, hash.slot(modulus))?))
            .max()
            .copied()
    }

    pub fn links(&self) -> impl Iterator<Item = u32> {
        self.links
            .iter()
            .copied()
            .chain(self.hints.values().map(|(_, link)| *link))
    }

    pub fn follow(&mut self, routes: Arc<Routes>, links: &mut Links) {
        if Arc::ptr_eq(&routes, &self.routes) {
            return;
        }
        let is_same_cluster = routes.cluster == self.routes.cluster;
        self.hints
            .retain(|_, (version, _)| is_same_cluster && *version > routes.version);
        let link =
            |addr: &String| links.to(addr, routes.sockets.get(addr).copied(), routes.cluster);
        self.links = routes.nodes.iter().map(link).collect();
        self.routes = routes;
    }

    /// Believes a node's "not mine" if it knows more than this worker does, and asks for its map.
    /// `None` if it does not.
    pub fn redirect(
        &mut self,
        hash: KeyHash,
        payload: &[u8],
        atlas: &Atlas,
        links: &mut Links,
    ) -> Option<()> {
        let mut words = str::from_utf8(payload).ok()?.split(' ');
        let (bucket, version, addr): (Bucket, u64, _) = (
            words.next()?.parse().ok()?,
            words.next()?.parse().ok()?,
            words.next()?,
        );
        if version
            <= self
                .hint(hash)
                .map_or(self.routes.version, |(version, _)| version)
        {
            return None;
        }
        self.hints.insert(
            bucket,
            (
                version,
                links.to(
                    addr,
                    self.routes.sockets.get(addr).copied(),
                    self.routes.cluster,
                ),
            ),
        );
        if !self.hint_moduli.contains(&bucket.modulus()) {
            self.hint_moduli.push(bucket.modulus());
        }
        atlas.doubt(Some((version, addr.to_owned())));
        Some(())
    }
}
