//! The calls that lists and maps have in common.

/// Declares a handle to a list or map, with its lookup, get-or-create, destroy and attributes.
macro_rules! collection {
    ($(#[$doc:meta])* $handle:ident) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $handle {
            cluster: std::sync::Arc<$crate::connection::Cluster>,
            name: CollectionName,
        }

        impl $handle {
            pub(crate) fn new(
                cluster: std::sync::Arc<$crate::connection::Cluster>,
                name: CollectionName,
            ) -> Self {
                Self { cluster, name }
            }

            /// Its name.
            pub fn name(&self) -> &str {
                &self.name.name
            }

            /// Looks it up. Fails with [`NotFound`](crate::ErrorKind::NotFound) if it is absent.
            pub async fn info(&self) -> Result<$crate::CollectionInfo> {
                let query = berth_protocol::metadata::query::Collection { name: self.name.clone() };
                self.cluster.query(query).await
            }

            /// Looks it up, or creates it empty. Of racing callers, exactly one gets `true`.
            pub async fn get_or_create(&self) -> Result<($crate::CollectionInfo, bool)> {
                self.cluster.change(change::GetOrCreateCollection { name: self.name.clone() }).await
            }

            /// Destroys it, at once whatever its length. The things that it held remain.
            pub async fn destroy(&self) -> Result<()> {
                self.cluster.change(change::DestroyCollection { name: self.name.clone() }).await
            }

            /// Its own attributes.
            pub fn attributes(&self) -> $crate::AttributePages {
                let target = berth_types::attribute::Target::Collection(self.name.clone());
                $crate::AttributePages::new(self.cluster.clone(), target)
            }
        }
    };
}

pub(super) use collection;
