use radgate_rules::Denial;
use serde_json::{Value, json};

use super::database::{Row, Transaction, now, rfc3339};
use crate::error::{InvalidError, Result};
use crate::model::{AuditEvent, Page, Search, page_size};

impl Transaction {
    pub(crate) async fn record(&mut self, event: &str, actor: &str, details: Value) -> Result<()> {
        self.record_at(now(), event, actor, details).await
    }

    pub(crate) async fn record_denials(
        &mut self,
        denials: Vec<Denial>,
        dropped: u64,
    ) -> Result<()> {
        for denial in denials {
            let mut details = json!({
                "action": denial.action,
                "resource_type": denial.resource_type,
                "service_name": denial.service_name,
                "required_tags": denial.required_tags,
                "matched_rule_id": denial.matched_rule_id,
            });
            if let Some(module) = denial.module {
                details["module"] = module.into();
            }
            let time = denial.time.as_millisecond();
            self.record_at(time, "policy_deny", &denial.user, details)
                .await?;
        }
        if dropped > 0 {
            let details = json!({ "count": dropped });
            self.record("denials_dropped", "", details).await?;
        }
        Ok(())
    }

    async fn record_at(
        &mut self,
        time: i64,
        event: &str,
        actor: &str,
        details: Value,
    ) -> Result<()> {
        let series = series_of(event, actor, &details);
        let number = self.next(series).await?;
        let insert = "INSERT INTO radgate_admin_audit \
                      SELECT coalesce(max(id), 0) + 1, $1, $2, $3, $4, $5, $6 \
                      FROM radgate_admin_audit";
        let values = [
            time.into(),
            event.into(),
            actor.into(),
            details.into(),
            series.into(),
            number.into(),
        ];
        self.run(insert, &values).await?;
        let trim = "DELETE FROM radgate_admin_audit WHERE series = $1 AND number <= $2";
        let newest_to_go = number - self.max_audit_events;
        self.run(trim, &[series.into(), newest_to_go.into()]).await
    }

    /// Newest first.
    pub(crate) async fn audit_events(&mut self, search: Search) -> Result<Page<AuditEvent>> {
        let before = match search.cursor.as_deref() {
            None | Some("") => i64::MAX,
            Some(cursor) => cursor.parse().map_err(|_| InvalidError::Cursor)?,
        };
        let part = search.q.unwrap_or_default().replace('!', "!!");
        let pattern = format!("%{}%", part.replace('%', "!%").replace('_', "!_"));
        let size = page_size(search.limit);
        let list = "SELECT id, time, event, actor, details FROM radgate_admin_audit WHERE id < $1 \
                    AND lower(event || ' ' || actor || ' ' || details) LIKE lower($2) ESCAPE '!' \
                    ORDER BY id DESC LIMIT $3";
        let values = [before.into(), (&pattern).into(), (size as i64 + 1).into()];
        let rows = self.rows(list, &values).await?;
        let items: Vec<_> = rows.iter().take(size).map(event).collect::<Result<_>>()?;
        let last = items.last().filter(|_| rows.len() > size);
        let next = last.map(|event| event.id.to_string());
        Ok(Page { items, next })
    }
}

/// Each is trimmed by itself, so that what takes no right to cause cannot push out the rest.
fn series_of(event: &str, actor: &str, details: &Value) -> &'static str {
    match event {
        "policy_deny" if details.get("module").is_none() => "denials",
        "policy_deny" | "denials_dropped" => "module_denials",
        "login" | "login_failed" | "logout" | "token_renewed" => "sign_ins",
        "token_issued" | "token_revoked" | "password_changed" | "totp_enrolled"
        | "totp_removed"
            if details["account"] == actor =>
        {
            "self_service"
        }
        "server_reload" | "trace_start" | "trace_stop" | "explain" | "session_disconnect"
        | "session_change" | "lease_release" | "lockout_clear" => "steering",
        _ => "changes",
    }
}

fn event(row: &Row) -> Result<AuditEvent> {
    Ok(AuditEvent {
        id: row.number(0)?,
        time: rfc3339(row.number(1)?),
        event: row.text(2)?,
        actor: row.text(3)?,
        details: row.json(4)?,
    })
}
