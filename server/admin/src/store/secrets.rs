//! Keeping all stored secrets sealed, and under one key.

use radgate_password::sealed::{SealingKey, is_sealed};

use super::{Database, Transaction};
use crate::error::Result;
use crate::key_file::KeyFile;

/// It is above zero until the secrets from schema version 1 are sealed, and their old copies gone.
const CLEAR_SECRETS: &str = "clear_secrets";

impl Database {
    /// Seals what is still in the clear, and checks that the key fits. Each step can be repeated, so
    /// a crash or a second server does no harm.
    pub(crate) async fn secure_secrets(&self, file: &KeyFile) -> Result<()> {
        let mut reading = self.read().await?;
        reading.key_in_use(file).await?;
        let count = "SELECT value FROM radgate_admin_counters WHERE name = $1";
        if reading.number(count, &[CLEAR_SECRETS.into()]).await? == 0 {
            return Ok(());
        }
        reading.commit().await?;

        let mut writing = self.write().await?;
        writing.seal_clear_secrets(file).await?;
        writing.commit().await?;
        self.erase_old_rows().await?;

        let mut writing = self.write().await?;
        let done = "UPDATE radgate_admin_counters SET value = 0 WHERE name = $1";
        writing.run(done, &[CLEAR_SECRETS.into()]).await?;
        writing.commit().await?;
        log::info!("The TOTP secrets in the admin database are encrypted");
        Ok(())
    }
}

impl Transaction {
    pub(super) async fn seal_totp_secret(
        &mut self,
        file: &KeyFile,
        id: &str,
        secret: &str,
    ) -> Result<()> {
        let key = match self.key_in_use(file).await? {
            Some(key) => key,
            None => file.read_or_create()?,
        };
        let sealed = key.seal(&totp_of(id), secret.as_bytes());
        let sealed = sealed.map_err(|cause| file.error(cause))?;
        let update = "UPDATE radgate_admin_accounts SET totp_secret = $2 WHERE id = $1";
        self.run(update, &[id.into(), (&sealed).into()]).await
    }

    /// The key, if the database has settled on one, which it does with the first confirmed secret.
    /// Once all of those are removed, a lost key can be replaced.
    pub(super) async fn key_in_use(&mut self, file: &KeyFile) -> Result<Option<SealingKey>> {
        let any = "SELECT totp_secret FROM radgate_admin_accounts \
                   WHERE totp_used <> 0 AND totp_secret LIKE 'sealed-%' LIMIT 1";
        let Some(row) = self.rows(any, &[]).await?.pop() else {
            return Ok(None);
        };
        let key = file.read()?;
        key.check_fits(&row.text(0)?)
            .map_err(|cause| file.error(cause))?;
        Ok(Some(key))
    }

    async fn seal_clear_secrets(&mut self, file: &KeyFile) -> Result<()> {
        let all = "SELECT id, totp_secret FROM radgate_admin_accounts WHERE totp_secret <> ''";
        for row in self.rows(all, &[]).await? {
            let (id, secret) = (row.text(0)?, row.text(1)?);
            if !is_sealed(&secret) {
                self.seal_totp_secret(file, &id, &secret).await?;
            }
        }
        Ok(())
    }
}

pub(super) fn open_totp_secret(file: &KeyFile, id: &str, stored: &str) -> Result<String> {
    // A sign-in may come before the secrets of version 1 are sealed.
    if !is_sealed(stored) {
        return Ok(stored.to_owned());
    }
    let secret = file.read()?.open(&totp_of(id), stored);
    let secret = secret.map_err(|cause| file.error(cause))?;
    Ok(String::from_utf8_lossy(&secret).into_owned())
}

fn totp_of(account_id: &str) -> String {
    format!("totp {account_id}")
}
