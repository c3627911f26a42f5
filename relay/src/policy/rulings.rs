//! Changes the operator's lists in a running store.

use std::sync::Arc;

use super::{List, Policy};
use crate::rows::blob;
use crate::{Store, StoreError};

impl Store {
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    /// Puts a key or an id on a list with a reason, or with `None` takes it off. A ban refuses and
    /// hides, and deletes nothing.
    pub async fn rule(
        &self,
        list: List,
        subject: [u8; 32],
        reason: Option<String>,
    ) -> Result<(), StoreError> {
        let shared = self.policy.clone();
        self.on_writer(move |writer| {
            let name = list.stored_name().into();
            let key = blob(&subject);
            writer.db.write(|db| match &reason {
                Some(reason) => db.execute(
                    "INSERT OR REPLACE INTO rulings VALUES (?, ?, ?)",
                    [name, key, blob(reason.as_bytes())],
                ),
                None => {
                    db.execute("DELETE FROM rulings WHERE list = ? AND subject = ?", [name, key])
                }
            })?;
            let mut policy = Policy::clone(&shared.load());
            match reason {
                Some(reason) => policy.lists[list as usize].insert(subject, reason.into()),
                None => policy.lists[list as usize].remove(&subject),
            };
            shared.store(Arc::new(policy));
            Ok(())
        })
        .await
    }
}
