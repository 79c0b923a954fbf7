// Where a row's slots lie in a cache that is cut into pages.
#pragma once

#include "view.h"

namespace onlinespec {

struct Location {
  int64_t page, offset;  // the page is -1 if the slot lies outside the cache

  explicit operator bool() const { return page >= 0; }
};

// Row r keeps slot s in page table[r, s / page_size]. Without a table, row r is the one page r.
struct PageMap {
  View table;  // optional [batch, pages per row]
  int64_t pages, page_size;

  int64_t capacity() const { return table ? table.shape[1] * page_size : page_size; }

  Location locate(int64_t row, int64_t slot) const {
    if (slot < 0 || slot >= capacity()) return {-1, 0};
    const int64_t page = table ? table.index(row, slot / page_size) : row;
    return {page >= 0 && page < pages ? page : -1, slot % page_size};
  }
};

}  // namespace onlinespec
