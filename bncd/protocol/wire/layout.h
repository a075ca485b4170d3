/* Where things lie in a packet and in a data frame; docs/design.md is the specification. */
#include "../../native.h"

enum { COUNTER_AT = 4, COUNTER_BYTES = 4, HEADER_BYTES = 8, NONCE_BYTES = 12, TAG_BYTES = 16 };

enum { DATA = 1, FRAME_HEADER_BYTES = 3 };
enum { LABEL_AT = 1, BLOCK_AT = 5, DESCRIPTION_AT = 7, FLAGS_AT = 23, AGE_AT = 24, FORM_AT = 26, ROW_AT = 27 };
enum { LABEL_BYTES = BLOCK_AT - LABEL_AT, DESCRIPTION_BYTES = FLAGS_AT - DESCRIPTION_AT };
enum { LAST_OF_PLAN = 0x80, IS_STAMPED = 0x20, BATCH_MASK = 0x1F, STAMP_MICROSECONDS = 1024 };
enum { IS_CODED = 0x80 }; /* in the form, beside the number of coefficients; without it, the row's index */
enum { MAX_BATCH_SIZE = 64, MAX_BLOCK_SIZE = 32 };
enum { RANK_ENTRY_BYTES = 4 };
