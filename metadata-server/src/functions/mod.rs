//! The leader's checks on functions: of code as it is put, of calls as they are attached or named
//! in a read, and of whether code is still trusted to run.

mod attach;
mod calls;
mod inspect;
mod trust;
mod worker;

pub use attach::Attacher;
use berth_metadata_state::record::Principal;
use berth_types::tenant::{Payer, TenantId};
pub use calls::resolve_read_call;
pub use inspect::Inspector;
pub use trust::Trust;

/// Who pays for a check that is in no tenant's locker. The admin waits its turn like any key.
fn payer_of_key(who: &Principal) -> Payer {
    Payer::tenant(TenantId::of_key(who.key_id().unwrap_or("admin")))
}
