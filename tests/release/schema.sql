-- One row for each fact about the two extensions. Nothing in it depends on OIDs or on the order of creation.
WITH extension AS (
    SELECT * FROM pg_extension WHERE extname IN ('pg_scheduler', 'pg_scheduler_cron')
), member AS (
    SELECT classid, objid, extname FROM pg_depend JOIN extension ON refobjid = extension.oid
    WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
), namespace AS (
    SELECT * FROM pg_namespace WHERE nspname IN ('scheduler', 'cron')
), relation AS (
    SELECT * FROM pg_class WHERE relnamespace IN (SELECT oid FROM namespace)
), object (class, id, part, acl, definition) AS (
    SELECT 'pg_extension'::regclass, oid, 0, NULL::aclitem[], extversion FROM extension
    UNION ALL
    SELECT 'pg_namespace', oid, 0, nspacl, nspowner::regrole::text FROM namespace
    UNION ALL
    SELECT 'pg_proc', oid, 0, coalesce(proacl, acldefault('f', proowner)),
           CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END
    FROM pg_proc WHERE pronamespace IN (SELECT oid FROM namespace)
    UNION ALL
    SELECT 'pg_class', oid, 0, coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)),
           (relkind, relpersistence, relam, relreplident, relrowsecurity, pg_get_viewdef(oid), pg_get_indexdef(oid),
            ARRAY(SELECT unnest(reloptions) ORDER BY 1),
            ARRAY(SELECT unnest(toast.reloptions) FROM pg_class toast WHERE oid = relation.reltoastrelid ORDER BY 1),
            ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
            (SELECT to_jsonb(s) - 'seqrelid' FROM pg_sequence s WHERE seqrelid = oid),
            (SELECT 'dumped ' || condition FROM extension, unnest(extconfig, extcondition) dumped (id, condition)
             WHERE id = relation.oid))::text
    FROM relation
    UNION ALL
    SELECT 'pg_class', attrelid, attnum, attacl,
           (format_type(atttypid, atttypmod), attnotnull, attcollation::regcollation, attstorage, attcompression,
            attstattarget, substring(attoptions::text FROM 'n_distinct=[-.0-9]+'), attidentity, attgenerated, pg_get_expr(adbin, adrelid))::text
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid IN (SELECT oid FROM relation WHERE relkind <> 'i') AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT 'pg_type', oid, 0, typacl,
           (typtype, typbasetype::regtype, ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder))::text
    FROM pg_type t WHERE typnamespace IN (SELECT oid FROM namespace)
    UNION ALL
    SELECT 'pg_constraint', oid, 0, NULL, pg_get_constraintdef(oid)
    FROM pg_constraint WHERE connamespace IN (SELECT oid FROM namespace)
    UNION ALL
    SELECT 'pg_trigger', oid, 0, NULL, (pg_get_triggerdef(oid), tgenabled)::text
    FROM pg_trigger WHERE tgrelid IN (SELECT oid FROM relation) AND NOT tgisinternal
    UNION ALL
    SELECT 'pg_rewrite', oid, 0, NULL, pg_get_ruledef(oid) FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM relation)
    UNION ALL
    SELECT 'pg_policy', oid, 0, NULL,
           (polcmd, polpermissive, polroles, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))::text
    FROM pg_policy WHERE polrelid IN (SELECT oid FROM relation)
    UNION ALL
    SELECT 'pg_event_trigger', oid, 0, NULL, (evtevent, evtfoid::regprocedure, evtenabled, evttags)::text
    FROM pg_event_trigger
), fact (class, id, part, fact) AS (
    SELECT class, id, part, definition FROM object
    UNION ALL
    SELECT class, id, part, 'privilege ' || unnest(acl)::text FROM object
    UNION ALL
    SELECT class, id, part, 'comment ' || description
    FROM object JOIN pg_description ON (classoid, objoid, objsubid) = (class, id, part)
    UNION ALL
    -- pg_dump leaves these out, so they decide which of a user's grants reach a backup. Without any, it takes the default.
    SELECT class, id, part, 'initial privilege ' || unnest(coalesce(initprivs, (
        SELECT acldefault('f', proowner) FROM pg_proc WHERE (tableoid, oid) = (class, id))))::text
    FROM object LEFT JOIN pg_init_privs ON (classoid, objoid, objsubid) = (class, id, part)
    UNION ALL
    SELECT classid::regclass, objid, 0, 'member of ' || extname FROM member
)
SELECT pg_describe_object(class, id, part), fact FROM fact
