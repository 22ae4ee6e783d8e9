//! Who is in the cluster and who leads it: its founding, changes of members, and handing over the
//! lead.

pub(crate) mod changes;
pub(crate) mod founding;
pub(crate) mod handover;
