//! An account's second factor.

use super::accounts::Holder;
use super::secrets::open_totp_secret;
use super::{Transaction, now};
use crate::error::{Error, Result};
use crate::key_file::KeyFile;
use crate::model::{Account, TotpEnrollment};

impl Transaction {
    /// The secret counts only once a code has confirmed it.
    pub(crate) async fn begin_totp(&mut self, key: &KeyFile, id: &str) -> Result<TotpEnrollment> {
        let account = self.account(id).await?.account;
        // Otherwise a stolen token could replace the second factor.
        if account.has_totp {
            return Err(Error::conflict("TOTP is on; it has to be removed first"));
        }
        let secret = data_encoding::BASE32_NOPAD.encode(&rand::random::<[u8; 20]>());
        self.seal_totp_secret(key, id, &secret).await?;
        let label = account.username.replace('@', "%40");
        let uri = format!("otpauth://totp/radgate:{label}?secret={secret}&issuer=radgate");
        Ok(TotpEnrollment { secret, uri })
    }

    pub(crate) async fn confirm_totp(&mut self, key: &KeyFile, id: &str, code: &str) -> Result<()> {
        let holder = self.account(id).await?;
        if holder.account.has_totp || holder.totp_secret.is_empty() {
            return Err(Error::conflict("no enrollment waits to be confirmed"));
        }
        // Another server may have settled on another key since the enrollment began.
        self.key_in_use(key).await?;
        if !self.spend_totp_code(key, &holder, code).await? {
            return Err(Error::invalid("the code is wrong; is the clock right?"));
        }
        let account = &holder.account;
        self.record_about("totp_enrolled", &account.username, account)
            .await
    }

    /// Whether the code is good, and newer than every one that was used (RFC 6238 section 5.2).
    pub(crate) async fn spend_totp_code(
        &mut self,
        key: &KeyFile,
        holder: &Holder,
        code: &str,
    ) -> Result<bool> {
        let secret = open_totp_secret(key, &holder.account.id, &holder.totp_secret)?;
        let step = radgate_module_state::verify_app_code(&secret, code.trim(), now() / 1000);
        let Some(step) = step.filter(|step| *step > holder.totp_used) else {
            return Ok(false);
        };
        let update = "UPDATE radgate_admin_accounts SET totp_used = $2 WHERE id = $1";
        let values = [(&holder.account.id).into(), step.into()];
        self.run(update, &values).await?;
        Ok(true)
    }

    pub(crate) async fn remove_totp(&mut self, actor: &str, account: &Account) -> Result<()> {
        let update =
            "UPDATE radgate_admin_accounts SET totp_secret = '', totp_used = 0 WHERE id = $1";
        self.run(update, &[(&account.id).into()]).await?;
        self.record_about("totp_removed", actor, account).await
    }
}
