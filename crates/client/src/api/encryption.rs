//! The admin's calls on the master keys, under which lockers' own keys are stored.

use berth_protocol::metadata::admin;
use berth_types::Result;
use berth_types::encryption::EncryptionStatus;

use crate::Client;

impl Client {
    /// Which master keys are in use, and which metadata servers lack one.
    pub async fn encryption_status(&self) -> Result<EncryptionStatus> {
        self.0.administer(admin::EncryptionStatus).await
    }

    /// Wraps every locker's key under the last master key in the metadata servers' files. No object
    /// is rewritten. It fails unless all of them have that key, and can be repeated.
    pub async fn rotate_master_key(&self) -> Result<EncryptionStatus> {
        self.0.administer(admin::RotateMasterKey).await
    }
}
