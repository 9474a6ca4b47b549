-- +goose Up

-- An endpoint that a connection woke stops again when it is idle.
ALTER TABLE endpoints ADD COLUMN on_demand boolean NOT NULL DEFAULT false;

UPDATE tenants SET settings = '{"suspend_after_ns": 300000000000}'::jsonb || settings WHERE settings IS NOT NULL;

-- When the controller starts to delete a branch. Null for never.
ALTER TABLE timelines ADD COLUMN expires_at timestamptz;
CREATE INDEX timelines_expiry ON timelines (expires_at) WHERE expires_at IS NOT NULL;
