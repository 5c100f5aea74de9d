# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# PostgreSQL updates and reads a table that is eight times its buffers, in files on tmpfs.

BIN=/usr/lib/postgresql/15/bin
ROWS=$(size 112000)
# Rows that are loaded together are hot together: one run of 100 in five.
HOT_ROW="(floor(random() * $((ROWS / 500)))::int * 500 + floor(random() * 100)::int)"
ANY_ROW="floor(random() * $ROWS)::int"

# The server refuses to run as root.
as_owner() {
	((EUID != 0)) || set -- setpriv --reuid nobody --regid nogroup --clear-groups "$@"
	"$@"
}

own_folder() { ((EUID != 0)) || chown nobody .; }
sql() { $BIN/psql -XqAt -v ON_ERROR_STOP=1 -h "$PWD" -U bench postgres; }
stop() { as_owner $BIN/pg_ctl -s -D data -m "$1" -t 100000 stop; }
abandon() { [[ ! -e data/postmaster.pid ]] || stop immediate; }

# The time-out is long because guest time leaps while files load.
start() { as_owner $BIN/pg_ctl -s -D data -l log -o "-k $PWD" -t 100000 start; }

generate() {
	own_folder
	as_owner $BIN/initdb -D data -U bench -A trust --no-sync --no-locale --wal-segsize 1 >/dev/null
	cat >>data/postgresql.conf <<-END
		listen_addresses = ''
		max_connections = 10
		shared_buffers = 16MB
		min_wal_size = 8MB
		max_wal_size = 16MB
		full_page_writes = off
		fsync = off
		jit = off
	END
	start
	sql <<-END
		create table accounts (id int primary key, balance int, note text) with (fillfactor = 85);
		insert into accounts select id, 0, repeat(md5(id::text), 26) from generate_series(0, $ROWS - 1) id;
		vacuum freeze analyze accounts;
		create procedure serve(transactions int, inout total bigint default 0) language plpgsql as \$\$
		declare written int[]; asked int[];
		begin
			for turn in 1..transactions loop
				written := array(select case when n = 1 then $ANY_ROW else $HOT_ROW end from generate_series(1, 32) n);
				asked := array(select case when n <= 2 then $ANY_ROW else $HOT_ROW end from generate_series(1, 32) n);
				update accounts set balance = balance + turn where id = any(written);
				total := total + (select sum(balance) from accounts where id = any(asked));
				commit;
			end loop;
		end \$\$;
	END
	stop fast
	tar cf data.tar --exclude 'data/base/[14]' data
	rm -r data log
}

serve() {
	printf '%s\n' "call serve($1);" '\echo over' >&3
	relay over
}

load() {
	own_folder
	dd if="$INPUTS/data.tar" bs=1M iflag=nocache status=none | as_owner tar x
	start
	converse sql
	echo "select setseed($((SEED % 1000)) / 1000.0);" >&3
	serve 10
}

run() { serve "$(work 1800)"; }
