//! Each sqlcounter becomes a quota of the sql instance that it queries.

use super::queries::{normalized, without_spaces};
use crate::findings::Impact;
use crate::freeradius::modules::builder::{Conversion, InstanceBuilder};
use crate::freeradius::tree::{Block, Setting};

/// The quotas that exist without a table, and their periods.
const BUILT_IN: [(&str, &str); 4] = [
    ("Max-Daily-Session", "daily"),
    ("Max-Weekly-Session", "weekly"),
    ("Max-Monthly-Session", "monthly"),
    ("Max-All-Session", "never"),
];
const BUILT_INTO_SQL: &str = "the sql module tests the quota wherever it runs, even if this call was \
     under an `if`. It counts under its `user_name`, and rejects without a Reply-Message. \
     To do something else about a spent quota, give the sql module's call `{ reject = 1 }`, and put \
     `if (reject)` straight after that. Any of its quotas then leads there";
const PERIODS: [&str; 5] = ["never", "hourly", "daily", "weekly", "monthly"];
/// Stands for `%b` while the other expansions are translated.
const PERIOD_START: &str = "START_OF_THE_PERIOD";

struct Quota {
    check_item: String,
    reset: String,
    reply: String,
    query: Option<String>,
}

/// Why a counter cannot become a quota. Each message says what to do instead.
#[derive(Debug, thiserror::Error)]
enum QuotaError {
    #[error("write it as a table under the sql module's `quotas`")]
    Untranslatable,
    #[error("a quota's period is an hour, a day, a week or a month from its first day")]
    Period,
    #[error("a quota is tested when its sql instance finds the user: call that in authorize")]
    SqlNotInAuthorize,
    #[error("a quota's limit is read only from SQL: move each `{0}` to radcheck or radgroupcheck")]
    LimitOutsideSql(String),
}

/// What becomes of a call of the counter itself.
pub(in crate::freeradius::modules) fn counter(builder: InstanceBuilder) -> Conversion {
    let usage = &builder.context.usage;
    let cause = match Quota::read(&builder, builder.block) {
        Err(cause) => cause,
        Ok(_) if !usage.section_calls("authorize", &database_of(builder.block)) => {
            QuotaError::SqlNotInAuthorize
        }
        Ok(quota) if usage.mentions(&quota.check_item) => {
            QuotaError::LimitOutsideSql(quota.check_item)
        }
        Ok(_) => return builder.leave_out(Impact::Replaced, BUILT_INTO_SQL),
    };
    builder.leave_out(Impact::Blocking, cause.to_string())
}

pub(super) fn add_all(builder: &mut InstanceBuilder) {
    let context = builder.context;
    for counter in context
        .root
        .module_blocks()
        .filter(|block| block.name == "sqlcounter")
    {
        if !context.usage.mentions(&counter.label())
            || database_of(counter) != builder.block.label()
        {
            continue;
        }
        // A counter that does not fit is reported where it is called.
        let Ok(quota) = Quota::read(builder, counter) else {
            continue;
        };
        let is_built_in = BUILT_IN.contains(&(&quota.check_item, &quota.reset));
        if is_built_in && quota.reply == "Session-Timeout" && quota.query.is_none() {
            continue;
        }
        let mut put =
            |key, value: String| builder.put_at(&["quotas", &quota.check_item, key], value);
        put("reset", quota.reset.clone());
        if quota.reply != "Session-Timeout" {
            put("reply", quota.reply.clone());
        }
        if let Some(query) = &quota.query {
            put("query", query.clone());
        }
    }
}

fn database_of(counter: &Block) -> String {
    let setting = counter.first_of(&["sql_module_instance", "sqlmod-inst"]);
    setting.map_or("sql".into(), Setting::text)
}

impl Quota {
    fn read(builder: &InstanceBuilder, counter: &Block) -> Result<Self, QuotaError> {
        let name = |aliases: &[&str]| {
            let text = counter.first_of(aliases)?.text();
            Some(text.rsplit(['&', ':']).next()?.to_owned())
        };
        let reset = name(&["reset"]).ok_or(QuotaError::Untranslatable)?;
        if !PERIODS.contains(&&*reset) || name(&["reset_day"]).is_some_and(|day| day != "1") {
            return Err(QuotaError::Period);
        }
        let key = name(&["key"]).unwrap_or_else(|| "User-Name".into());
        let setting = counter
            .first_of(&["query"])
            .ok_or(QuotaError::Untranslatable)?;
        let query = normalized(setting)
            .replace("%{%k}", &format!("%{{{key}}}"))
            .replace("%{&", "%{")
            .replace("%%b", PERIOD_START)
            .replace("%b", PERIOD_START);
        if query.contains("%e") {
            return Err(QuotaError::Untranslatable);
        }
        let query = if sums_session_time(&query, &reset) {
            None
        } else {
            let query = builder
                .expansion(&query, &setting.place)
                .ok_or(QuotaError::Untranslatable)?;
            Some(query.replace(PERIOD_START, "%%b"))
        };
        Ok(Self {
            check_item: name(&["check_name", "check-name"]).ok_or(QuotaError::Untranslatable)?,
            reset,
            reply: name(&["reply_name", "reply-name"]).unwrap_or_else(|| "Session-Timeout".into()),
            query,
        })
    }
}

/// Whether it adds up a user's time in `radacct`, on no condition but the period.
fn sums_session_time(query: &str, reset: &str) -> bool {
    let text = without_spaces(query);
    let Some((sum, condition)) = text.split_once("fromradacctwhereusername='%{user-name}'") else {
        return false;
    };
    let is_period =
        condition.contains(&PERIOD_START.to_lowercase()) && condition.matches("and").count() == 1;
    let is_plain_sum = sum.contains("sum(acctsessiontime") && !sum.contains(['*', '/']);
    is_plain_sum && (is_period || (condition.is_empty() && reset == "never"))
}
