//! A query, with who asks it.

use berth_metadata_state::cluster::access::Caller;
use berth_metadata_state::record::Requester;
use berth_metadata_state::{State, policy};
use berth_protocol::metadata::Query;
use berth_types::Result;
use berth_types::s3::Labels;

#[derive(Clone, Copy)]
pub struct Asked<'a> {
    pub who: Requester<'a>,
    pub query: &'a Query,
}

impl Asked<'_> {
    /// The caller of this query, unless its key has ended or a policy refuses it.
    pub fn caller(self, state: &State) -> Result<Caller> {
        policy::caller(state.lockers(), self.who, policy::Request::Query(self.query))
    }

    /// Takes the tags out of an object's `labels`, if a policy keeps the caller from them.
    pub fn hide_tags(
        self,
        state: &State,
        view: &str,
        name: &str,
        labels: &mut Labels,
    ) -> Result<()> {
        if !labels.tags.is_empty() && !policy::may_see_tags(state.lockers(), self.who, view, name)?
        {
            labels.tags.clear();
        }
        Ok(())
    }
}
