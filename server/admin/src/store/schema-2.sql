-- From here on `totp_secret` is sealed. That takes the key, so the server does it, and sets this
-- counter to zero once no clear copy is left.

INSERT INTO radgate_admin_counters
SELECT 'clear_secrets', count(*) FROM radgate_admin_accounts WHERE totp_secret <> '';
